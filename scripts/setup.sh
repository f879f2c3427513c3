# shellcheck shell=bash
# Sourced by the other scripts. Sets $root and $venv, and gives them:
#
#   want PACKAGE TEST...   note that the Debian package is missing unless the command TEST passes
#   set_up [EXTRA...]      install what is missing, then the project with these extras into $venv
#   set_up_quickly [...]   the same, but the machine code is compiled in the background
#
# $venv is a virtual environment. Where pyfuse3 cannot be compiled, and the user cannot install what
# that takes, it is a conda environment instead, since conda-forge has pyfuse3 built.
#
# Everything here prints to standard error, because a command's output may be a stream.

set -euo pipefail

root=$(cd -- "$(dirname -- "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=$root/.venv
# While machine code is owed, this links to the scratch folder that compile.sh has, or had, locked.
compiling=$venv/compiling
compiles_later=
missing=()
conda=
# Debian keeps mke2fs, zpool and ldconfig off an ordinary user's path.
PATH=$PATH:/usr/sbin:/sbin

say() { printf 'fusefs: %s\n' "$*" >&2; }
fail() { say "$@"; exit 1; }
have() { command -v "$1" >/dev/null; }

want() {
    local package=$1
    shift
    "$@" >/dev/null 2>&1 </dev/null || missing+=("$package")
}

want_ceph() {
    want ceph-mon have ceph-mon
    want ceph-osd have ceph-osd
    want radosgw have radosgw
}

# Print the extra that a command line needs: s3 if it names a bucket.
extras_for() {
    local argument
    for argument; do
        if [[ $argument == s3://* ]]; then echo s3; return; fi
    done
}

install_missing() {
    ((${#missing[@]})) || return 0
    local packages=("${missing[@]}") as_root=() other_way=
    missing=()
    case " ${packages[*]} " in
    *" python3"* | *" gcc "* | *-dev" "* | *" pkg-config "*)
        other_way=". Without root, install conda or micromamba: then only fuse3 is needed" ;;
    esac
    have apt-get || fail "install what Debian calls ${packages[*]} with your package manager," \
        "then run this again$other_way"
    if ((EUID != 0)); then
        have sudo ||
            fail "run this as root, then try again: apt-get install ${packages[*]}$other_way"
        as_root=(sudo)
    fi
    say "installing system packages${as_root[*]:+ through sudo}: ${packages[*]}"
    "${as_root[@]}" sh "$root/scripts/install-packages.sh" "${packages[@]}" >&2 </dev/null ||
        fail "could not install ${packages[*]}: mend the error above, then run this again$other_way"
}

# It goes by groups, because sudo reports a user who tries it without the right.
may_install_packages() {
    have apt-get || return 1
    ((EUID == 0)) || { have sudo && [[ " $(id -nG 2>/dev/null) " =~ \ (sudo|admin|wheel)\  ]]; }
}

# Set $conda. In a shell that is set up for them they are functions, and these variables name them.
find_conda() {
    local name
    for name in "${MAMBA_EXE-}" micromamba mamba "${CONDA_EXE-}" conda; do
        if have "$name"; then
            conda=$name
            return
        fi
    done
    return 1
}

# Usage: make_conda_environment FOLDER PACKAGE...
make_conda_environment() {
    "$conda" create --quiet --yes --override-channels --channel conda-forge --prefix "$@" ||
        fail "${conda##*/} could not install ${*:2}: mend the error above, then run this again"
}

# Usage, after set_up: add_from_conda PACKAGE TEST...
# For a program that Debian lacks, or has only in an old version. It goes first on the path.
add_from_conda() {
    local package=$1 folder=$venv/$1
    shift
    if ! "$@" >/dev/null 2>&1 </dev/null && [[ ! -e $folder/ready ]]; then
        find_conda || fail "a recent $package is needed: install it, or conda or micromamba"
        say "installing $package into $folder"
        rm -rf -- "$folder"
        make_conda_environment "$folder" "$package" >&2 </dev/null
        touch "$folder/ready"
    fi
    if [[ -e $folder/ready ]]; then PATH=$folder/bin:$PATH; fi
}

find_python() {
    local name
    for name in ${PYTHON:+"$PYTHON"} python3 python3.{15,14,13,12,11}; do
        if "$name" -Ic 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            python=$name
            return
        fi
    done
    return 1
}

# Set $python, and note what it lacks to make a virtual environment and to compile pyfuse3.
want_build_tools() {
    if ! find_python; then
        # Ubuntu 22.04 has an older python3, and 3.11 beside it.
        if have python3; then missing+=(python3.11); else missing+=(python3); fi
        install_missing
        find_python || fail "Python 3.11 or later is needed: install it, or name it in PYTHON"
    fi
    local version headers
    version=$("$python" -Ic 'import sys; print("%d.%d" % sys.version_info[:2])')
    want "python$version-venv" "$python" -Ic 'import ensurepip, venv'
    [[ $OSTYPE == linux* ]] || return 0
    headers=$("$python" -Ic 'import sysconfig; print(sysconfig.get_path("include"))')
    want "python$version-dev" test -e "$headers/Python.h"
    want gcc have gcc
    want libc6-dev gcc -E -include stdio.h -x c /dev/null
    want pkg-config have pkg-config
    want libfuse3-dev pkg-config --exists fuse3
}

can_build() {
    local missing=()
    find_python && want_build_tools && ((${#missing[@]} == 0))
}

# Set $python, or else $conda.
choose_tools() {
    if [[ -d $venv/conda-meta ]] && is_reusable; then return; fi
    if can_build || ! find_conda || (may_install_packages && want_build_tools && install_missing)
    then
        conda=
        want_build_tools
    fi
}

# A stamp records what an extra was installed from. The path is part of it because a virtual
# environment does not survive a move.
fingerprint() { printf '%s\n%s' "$root" "$(<"$root/pyproject.toml")"; }

is_ready() {
    local extra
    [[ -x $venv/bin/python && ! -e $venv/unfinished ]] || return 1
    [[ ! -L $compiling || $compiles_later || ${FUSEFS_COMPILED-} == 0 ]] || return 1
    for extra in base "$@"; do
        [[ -f $venv/ready-$extra && $(<"$venv/ready-$extra") == "$(fingerprint)" ]] || return 1
    done
}

is_reusable() {
    [[ -x $venv/bin/python && ! -e $venv/unfinished && -f $venv/ready-base ]] &&
        [[ $(<"$venv/ready-base") == "$root"$'\n'* ]]
}

is_compiled() { "$venv/bin/python" -Ic 'import fusefs.compiled as c; exit(bool(c.why_not_usable()))'; }

install_project() {
    local extra extras installed choice=${FUSEFS_COMPILED-}
    extras=$(IFS=,; echo "$*")
    installed=$(fingerprint)
    [[ -w $root && (! -e $venv || -w $venv) ]] ||
        fail "cannot write $venv: run this as its owner, or in a clone of your own"
    say "installing the project${extras:+ with its extras ($extras)} into $venv"
    if [[ $compiles_later ]]; then
        choice=0
    elif [[ $choice != 0 ]]; then
        rm -f -- "$compiling"  # This stops compile.sh, whose priority is too low to wait for.
        ! have gcc ||
            say "compiling it takes a few minutes: FUSEFS_COMPILED=0 skips that, and runs more slowly"
    fi
    if ! is_reusable; then
        rm -rf -- "$venv"
        if [[ $conda ]]; then
            say "taking Python and pyfuse3 from conda-forge, which needs no root and no compiler"
            make_conda_environment "$venv" 'python>=3.11' 'pyfuse3>=3.4' pip
        else
            "$python" -Im venv "$venv"
        fi
    fi
    touch "$venv/unfinished"
    (cd "$root" && FUSEFS_COMPILED=$choice "$venv/bin/python" -Im pip install --quiet \
        --disable-pip-version-check --prefer-binary --editable ".${extras:+[$extras]}") ||
        fail "pip could not install the project: mend the error above, then run this again"
    if [[ $compiles_later && ! -L $compiling ]] && have gcc && ! is_compiled; then
        say "compiling it in the background: mounts that start after that will be quicker"
        ln -s not-started "$compiling"
    fi
    for extra in base "$@"; do printf '%s' "$installed" >"$venv/ready-$extra"; done
    rm "$venv/unfinished"
}

set_up() {
    if [[ $OSTYPE == linux* ]]; then want fuse3 have fusermount3; fi
    if ((${#missing[@]} == 0)) && is_ready "$@"; then return; fi
    {
        # Two first runs at once take turns, and the second finds the work done.
        if have flock; then flock 9; fi
        is_ready "$@" || choose_tools
        install_missing
        is_ready "$@" || install_project "$@" </dev/null
    } >&2 9<"$root/scripts"
}

set_up_quickly() {
    if [[ ! ${FUSEFS_COMPILED-} ]] && have flock && have setsid; then compiles_later=1; fi
    set_up "$@"
    # The command runs all the same if this fails, or if another is seeing to it.
    if [[ $compiles_later && -L $compiling && -O $venv ]]; then
        (flock -n 9 && start_compiling) 9<"$root/scripts" </dev/null &>/dev/null || :
    fi
}

# Run it in a subshell. What it starts has none of the user's descriptors, folders or passphrases.
start_compiling() {
    local scratch descriptor
    scratch=$(readlink -- "$compiling") || return
    if [[ $scratch == /*/fusefs-compiling.* && -O $scratch ]]; then
        flock -n 8 8<"$scratch" || return 0
        rm -rf -- "$scratch"  # It was killed.
    fi
    scratch=$(mktemp -d -t fusefs-compiling.XXXXXXXXXX) && cd -P -- "$scratch" &&
        exec 8<. && flock 8 && ln -sfn -- "$PWD" "$compiling" && mkdir source &&
        cp -RP -- "$root"/{fusefs,storage,scripts,setup.py,pyproject.toml,README.md} source &&
        rm -rf source/fusefs/_machine_code || return
    for descriptor in /proc/self/fd/*; do
        descriptor=${descriptor##*/}
        if ((descriptor > 2 && descriptor != 8)); then exec {descriptor}<&-; fi
    done
    unset FUSEFS_PASSPHRASE FUSEFS_NEW_PASSPHRASE
    setsid nice -n 19 "$BASH" source/scripts/compile.sh "$root" &>log &
}

# Under PYTHONDONTWRITEBYTECODE each of the many commands that follow would compile everything anew.
compile_project() { "$venv/bin/python" -Im compileall -q "$root/fusefs" "$root/fusefs/storage/" || :; }
