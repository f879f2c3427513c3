# shellcheck shell=bash
# Sourced by the checks that install the project anew. Sets $scratch, which goes at the end.
# shellcheck source=scripts/setup.sh
source "$(dirname -- "${BASH_SOURCE[0]}")/../scripts/setup.sh"

export FUSEFS_COMPILED=0 PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system -- "$scratch"' EXIT

# Only the tracked files, so that nothing stale or untracked gets in.
copy_project() {
    mkdir -p "$1"
    git -C "$root" ls-files -z | tar -C "$root" -c --null -T - | tar -x -C "$1"
}

need_conda() { find_conda || fail "this check takes Pythons from conda-forge: install micromamba"; }
