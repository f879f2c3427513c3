# shellcheck shell=bash
# Usage: compile.sh CLONE    Makes a clone's machine code. setup.sh starts it in the background.
#
# It runs in a scratch folder, on a copy of the source and with an environment of its own, so the
# clone may be edited, deleted or unmounted meanwhile. It works only while the clone's link
# .venv/compiling leads here. If it leaves the link, the next command starts it anew.

set -euo pipefail

clone=$1 scratch=$PWD
venv=$clone/.venv
built=$scratch/built/fusefs/_machine_code
job=

is_wanted() { [[ $venv/compiling -ef $scratch ]]; }

clean_up() {
    if [[ $job ]]; then kill -- "-$job" && wait "$job" || :; fi
    rm -rf -- "$scratch"
}

build() {
    export TMPDIR=$scratch
    "$venv/bin/python" -Im venv tools &&
        FUSEFS_COMPILED=1 tools/bin/python -Im pip install --quiet \
            --disable-pip-version-check --no-deps --no-compile --target built ./source
}

# One rename, so that a command finds all of it or none. It renames only within one file system.
put_in_place() {
    local staged=$venv/machine-code target=$clone/fusefs/_machine_code
    rm -rf -- "$staged" &&
        cp -R -- "$built" "$staged" &&
        sync -- "$staged"/* &&
        rm -rf -- "$target" &&
        mv -T -- "$staged" "$target"
}

give_up() {
    if is_wanted; then cp log "$venv/compiling.log" && rm -- "$venv/compiling"; fi
    exit 1
}

trap clean_up EXIT
# Linux may share the processor out by sessions, and then `nice` counts only within one.
echo 19 2>/dev/null >/proc/self/autogroup || :

set -m
build &
job=$!
set +m
while kill -0 "$job" 2>/dev/null; do
    is_wanted || exit
    sleep 1
done
status=0
wait "$job" || status=$?
job=
((status == 0)) || give_up

source_now=$("$venv/bin/python" -Ic 'import fusefs.compiled as c; print(c.fingerprint())') || give_up
is_wanted && [[ $source_now == "$(cat "$built"/stamp*)" ]] || exit
put_in_place || give_up
rm -f -- "$venv/compiling" "$venv/compiling.log"
