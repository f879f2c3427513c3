"""Real repositories: how they merge, and that plain files merge as git merges them."""

import os
import random
import shutil
import stat
import subprocess
from contextlib import suppress

import pytest

from fusefs.fs.tree.merge import Side
from tests.fs.tree.merge.workbench import scramble, seed_tree

ENVIRONMENT = {
    "PATH": os.environ["PATH"],
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{who}_{what}": "t" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")},
}


def shell(folder, script, check=True):
    command = "sh", "-ec", script
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert not (check and done.returncode), done.stderr + done.stdout
    return None if done.returncode else done.stdout


def write_out(state, folder):
    folder.mkdir(exist_ok=True)
    for path, (mode, data, *_) in state.items():
        if stat.S_ISDIR(mode):
            (folder / path).mkdir()
        elif stat.S_ISLNK(mode):
            (folder / path).symlink_to(data.decode())
        else:
            (folder / path).write_bytes(data)
            (folder / path).chmod(mode)
    return folder


def files_in(folder):
    found = {}
    for path in folder.rglob("*"):
        if not path.is_dir() and ".git" not in path.parts:
            data = os.readlink(path).encode() if path.is_symlink() else path.read_bytes()
            found[str(path.relative_to(folder))] = path.lstat().st_mode & 0o170100, data
    return found


@pytest.fixture
def worked(bench, tmp_path):
    """A fork of a tree, in which a shell script has run."""

    def work(source, script):
        editor = bench.fork(source)
        before = editor.state()
        folder = write_out(before, tmp_path / editor.tree.decode())
        shell(folder, script)
        for path, (_, data, *_) in reversed(before.items()):
            now = folder / path
            if not now.exists() or (now.is_file() and now.read_bytes() != data):
                editor.rm(path.encode())
        for path in sorted(folder.rglob("*")):
            name = os.fsencode(path.relative_to(folder))
            with suppress(FileExistsError):
                editor.driver.make(editor.tree, name, path.stat().st_mode)
                if path.is_file():
                    editor.driver.write(editor.tree, name, 0, path.read_bytes())
        return editor

    return work


START = "git init -q -b main --template= .; echo a >a; echo b >b; git add .; git commit -qm base"
OURS, THEIRS = "echo o >a; git commit -qam ours", "echo t >b; git commit -qam theirs"
FEATURE = f"git checkout -qb topic/x; {THEIRS}"


@pytest.mark.parametrize(
    ("ours", "theirs", "head", "subjects"),
    [
        (OURS, FEATURE, "main", "ours theirs"),
        (f"git checkout -qb y; {OURS}", FEATURE, "y", "base theirs ours"),
        (f"{OURS}; git gc -q", FEATURE, "main", "ours theirs"),
        ("git gc -q", THEIRS, "main", "theirs"),
        (OURS, f"{FEATURE}; git gc -q", "main", "ours theirs"),
        ("touch -d yesterday a; git status", THEIRS, "main", "theirs"),
    ],
)
def test_commits_on_different_branches_both_arrive(
    bench, worked, tmp_path, ours, theirs, head, subjects
):
    base = worked(None, START)
    plan, result = bench.merge(base, worked(base, ours), worked(base, theirs))
    assert not plan.conflicts
    folder = write_out(result.state(), tmp_path / "result")
    script = "git fsck --full 2>&1; git diff --cached --stat; git branch --show-current"
    assert shell(folder, script) == head + "\n"
    assert shell(folder, "git branch --format='%(subject)'").split() == subjects.split()


@pytest.mark.parametrize("theirs", [THEIRS, f"{THEIRS}; git gc -q"])
def test_both_moving_one_branch_is_a_conflict(bench, worked, tmp_path, theirs):
    base = worked(None, START)
    sides = worked(base, OURS), worked(base, theirs)
    assert bench.merge(base, *sides, strict=True)[0].conflicts[0][:2] == (b".git", "repository")
    script = "git fsck --full --no-dangling 2>&1; git diff --cached --stat; git log -1 --format=%s"
    for side in Side:
        plan, result = bench.merge(base, *sides, prefer=side)
        assert [it[:2] for it in plan.conflicts] == [(b".git/refs/heads/main", "ref")]
        assert shell(write_out(result.state(), tmp_path / side.value), script) == side.value + "\n"
    _, result = bench.merge(base, *sides, labels=(b"a", b"b"))
    folder = write_out(result.state(), tmp_path / "left")
    assert (
        shell(folder, f"{script}; git log -1 --format=%s main.fusefs-conflict") == "ours\ntheirs\n"
    )


@pytest.mark.parametrize(
    "ours", ["echo o >b; git add b; echo b >b", f"git checkout -q --detach; {OURS}"]
)
def test_what_only_an_index_or_a_detached_head_holds_is_not_dropped(bench, worked, ours):
    base = worked(None, START)
    plan, _ = bench.merge(
        base, worked(base, f"git checkout -q --detach; {THEIRS}"), worked(base, ours)
    )
    assert [it.path for it in plan.conflicts] == [b".git"]


@pytest.mark.parametrize("is_ours", [True, False])
@pytest.mark.parametrize(
    ("script", "more"), [(THEIRS, ""), (FEATURE, ""), ("git mv b d", "R  b -> d\n")]
)
def test_what_a_side_only_staged_stays_staged(bench, worked, tmp_path, script, more, is_ours):
    base = worked(None, START)
    staging = worked(base, "echo o >a; git add a; echo later >a; echo c >c; git add -N c")
    sides = [staging, worked(base, script)]
    plan, result = bench.merge(base, *(sides if is_ours else sides[::-1]))
    assert not plan.conflicts
    folder = write_out(result.state(), tmp_path / "result")
    said = shell(folder, "git fsck --full 2>&1; git status -s; git show :a")
    assert said == f"MM a\n A c\n{more}o\n"


def test_the_outcome_is_that_of_git_merge(bench, tmp_path):
    base, outcomes = seed_tree(bench), set()
    kinds = "edit", "edit", "sed", "mv", "rm", "put", "chmod", "symlink"
    for seed in range(12):
        rng = random.Random(seed)
        ours, theirs = bench.fork(base), bench.fork(base)
        scripts = seed, scramble(rng, ours, "O", kinds), scramble(rng, theirs, "T", kinds)
        plan, result = bench.merge(base, ours, theirs)
        top = tmp_path / str(seed)
        top.mkdir()
        trees = {"base": base, "theirs": theirs, "ours": ours, "result": result}
        for name, tree in trees.items():
            write_out(tree.state(), top / name)
        script = """git init -q --template= --separate-git-dir=../git; export GIT_DIR=$PWD/../git
            save() { git -C ../$1 add -A; git commit -qm $1 --allow-empty; git tag $1; }
            save base; save theirs; git reset -q --soft base; save ours; git reset -q --hard
            git -c merge.directoryRenames=false merge -qm merged theirs"""
        is_clean = shell(top / "ours", script, check=False) is not None
        assert is_clean == (not plan.conflicts), scripts
        assert not is_clean or files_in(top / "ours") == files_in(top / "result"), scripts
        outcomes.add(is_clean)
        shutil.rmtree(top)
    assert outcomes == {True, False}
