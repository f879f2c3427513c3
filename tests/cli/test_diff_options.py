"""diff's filters, its summary, and its patches, which git must apply."""

import os
import pty
import random
import shutil
import subprocess
from contextlib import suppress

import pytest

import fusefs
from fusefs.cli import main
from tests.cli.running import refusal, run_cli


@pytest.fixture
def edited(image):
    with fusefs.open(image) as fs:
        for name in ("src/a.py", "src/gone.py", "src/a.pyc", "build/old.o", "lib/x", "build.txt"):
            (fs.root / name).parent.mkdir(exist_ok=True)
            (fs.root / name).write_text("one\ntwo\n")
        fs.snapshot("before")
        (fs.root / "src/a.py").write_text("one\n2\n\033[2J\n")
        (fs.root / "src/a.pyc").write_bytes(b"\0\1")
        (fs.root / "src/gone.py").unlink()
        (fs.root / "build/old.o").unlink()
        (fs.root / "lib").rename("vendor")
        (fs.root / ".venv").mkdir()
        for number in range(12):
            (fs.root / f".venv/{number}").touch()
    return image


def diff(capsys, image, *options):
    assert main(["diff", str(image), "before", *options]) == 0
    return capsys.readouterr()


def test_a_filter_counts_the_deletions_that_it_hides(edited, capsys):
    out, err = diff(capsys, edited, "--path", "./src/", "--exclude", "*.pyc")
    assert out == "M\tsrc/a.py\nD\tsrc/gone.py\n"
    assert err == "fusefs: the filter leaves out 16 changes, including 1 deletion\n"
    out, err = diff(capsys, edited, *("--exclude=.venv/", "--exclude=*.py*", "--exclude=!gone.py"))
    assert (out, err) == ("D\tbuild/old.o\nD\tsrc/gone.py\nR\tlib\tvendor\n", "")
    assert diff(capsys, edited, "--path", "lib/x").out == "R\tlib\tvendor\n"


def test_a_mistyped_path_or_pattern_is_refused(edited):
    assert "scr: neither tree" in refusal("diff", edited, "before", "--path", "scr")
    assert "'*.pyc'" in refusal("diff", edited, "before", "--exclude", "a\\")


def test_the_summary(edited, capsys):
    assert [" ".join(line.split()) for line in diff(capsys, edited, "--stat").out.splitlines()] == [
        "A .venv/ 12 files",
        "D build/old.o -2",
        "M src/a.py +2 -1",
        "M src/a.pyc 8 B -> 2 B",
        "D src/gone.py -2",
        "R lib -> vendor/",
        "12 files and 1 folder added, 2 files deleted, 2 files modified, 1 folder renamed",
    ]


def test_a_terminal_gets_colour_and_none_of_a_file_s_escapes(edited, mounts):
    ours, theirs = pty.openpty()
    options = {"stdout": theirs, "env": {"TERM": "xterm", "NO_COLOR": ""}}
    run_cli("diff", mounts.mount(edited).path, "before", "--patch", "--path=src", **options)
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
        while data := terminal.read(4096):
            shown += data
    assert b"\033[32m+\\033[2J\033[m" in shown and b"Binary files" in shown


def change_at_random(rng, root):
    names = ["a", "b c", "d", os.fsdecode(b"\xff\n")]
    path, other = (root.joinpath(*rng.choices(names, k=rng.randint(1, 2))) for _ in range(2))
    choice = rng.randrange(9)
    if any(place.parent.is_symlink() for place in (path, other)):
        return
    if path.is_symlink() or choice == 0:
        path.rmtree() if path.is_dir(follow_symlinks=False) else path.unlink()
    elif choice == 1:
        path.symlink_to("nowhere")
    elif choice == 2:
        path.rename(other)
    elif choice == 3:
        path.chmod(0o755)
    elif choice == 4:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(rng.choice((b"", b"\0" + rng.randbytes(3000), b"x\r\ny")))
    else:
        lines = (
            path.read_bytes().splitlines(True) if path.is_file() else [b"0\n"] * 9 + [b"1\n"] * 9
        )
        at = rng.randint(0, len(lines))
        lines[at : at + rng.randrange(3)] = [b"%d\n" % rng.randrange(3)] * rng.randrange(3)
        path.write_bytes(b"".join(lines))


def files_in(folder):
    return {
        path.relative_to(folder): os.readlink(path)
        if path.is_symlink()
        else (path.read_bytes(), path.stat().st_mode & 0o100)
        for path in folder.rglob("*")
        if path.is_symlink() or path.is_file()
    }


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
@pytest.mark.parametrize("seed", range(30))
def test_git_applies_a_patch(seed, image, tmp_path, capfdbinary):
    rng, old, new = random.Random(seed), tmp_path / "old", tmp_path / "new"
    with fusefs.open(image) as fs:
        for step in range(80):
            with suppress(OSError):
                change_at_random(rng, fs.root)
            if step == 50:
                fs.snapshot("before")
    assert main(["export", str(image), str(old), "--snapshot", "before"]) == 0
    assert main(["export", str(image), str(new)]) == 0
    assert main(["diff", str(image), "before", "--patch"]) == 0
    if seed % 2:
        subprocess.run(["git", "init", "-q", "--object-format=sha256"], cwd=old, check=True)
    if patch := capfdbinary.readouterr().out:
        subprocess.run(["git", "apply", "--whitespace=nowarn"], input=patch, cwd=old, check=True)
    shutil.rmtree(old / ".git", ignore_errors=True)
    assert files_in(old) == files_in(new)
