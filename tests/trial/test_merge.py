"""Trials that come back together with the folder, and with each other, down to lines."""

import json
import os
import random
import subprocess
from contextlib import suppress

import pytest

from tests.cli.running import command_line
from tests.trial.conftest import shell
from tests.trial.operations import contents, paths_in

SEEDS = range(*map(int, os.environ.get("FUSEFS_TRIAL_SEEDS", "0:5").split(":")))


def test_two_runs_at_once_are_both_kept(project, capsys):
    shell(project.path, "seq 9 > README.md; echo 1 > pyproject.toml")
    lines = {
        "docs": "sed -i s/1/docs/ README.md",
        "deps": "sed -i s/9/deps/ README.md; echo 2 > pyproject.toml",
    }
    runs = [
        subprocess.Popen(command_line("run", "-C", project.path, "--name", name, "sh", "-c", line))
        for name, line in lines.items()
    ]
    assert [run.wait() for run in runs] == [0, 0]
    assert project.trial("diff", "docs", "deps") == project.trial("keep", "docs") == 0
    assert capsys.readouterr().out == "M\tREADME.md\nM\tpyproject.toml\n"
    before = contents(project.path, times=False)
    assert project.trial("keep", "deps") == 1
    said = capsys.readouterr().err
    assert "conflict\tREADME.md\tthe folder changed it, and the trial changed it" in said
    assert "--merge settles it" in said and "trial keep deps --merge" in said
    for words in (["-n"], []):
        assert contents(project.path, times=False) == before
        assert project.trial("keep", "deps", "--merge", *words) == 0
        assert capsys.readouterr().out == "M\tREADME.md  (merged)\nM\tpyproject.toml\n"
    assert shell(project.path, "cat README.md").split() == ["docs", *"2345678", "deps"]
    assert project.trial("undo") == 0
    assert contents(project.path, times=False) == before
    assert project.names() == ["deps"]


def test_a_plan_in_json_says_which_conflicts_a_merge_settles(project, capsys):
    shell(project.path, "seq 9 > apart; seq 9 > same")
    shell(project.begin(), "sed -i s/1/trial/ apart same; echo 1 > new")
    shell(project.path, "sed -i s/9/mine/ apart; sed -i s/1/mine/ same")
    before = contents(project.path)
    for words, expected in [([], {"apart": True, "same": False}), (["--merge"], {"same": False})]:
        assert project.trial("keep", "--json", *words) == 1
        plan = json.loads(capsys.readouterr().out)
        assert {it["path"]: it["mergeable"] for it in plan["conflicts"]} == expected
        assert "new" in [it["path"] for it in plan["changes"]]
    assert project.trial("keep", "--force", "-n") == 0
    assert contents(project.path) == before


def test_work_follows_what_the_other_side_renamed(project):
    shell(project.path, "mkdir d e; seq 5 > d/a; seq 6 > d/b; seq 7 > d/c; seq 8 > e/f; seq 9 > g")
    shell(project.begin(), "echo trial | tee -a d/a g > d/new; rm d/b; mv e lib")
    shell(project.path, "mv d src; mv g h; echo mine | tee -a e/f > e/new")
    before = contents(project.path, times=False)
    assert project.trial("keep") == 1
    assert project.trial("keep", "--merge") == 0
    found = shell(project.path, "find . -type f | sort; tail -qn1 src/a h lib/f").split()
    names = ["h", "lib/f", "lib/new", "src/a", "src/c", "src/new"]
    assert found == [*(f"./{name}" for name in names), "trial", "trial", "mine"]
    assert project.trial("undo") == 0
    assert contents(project.path, times=False) == before


def test_an_update_leaves_conflicts_in_the_trial_alone_and_they_stop_a_keep(project, capsys):
    shell(project.path, r"seq 9 > text; printf '\0' > binary; echo 1 > other")
    shell(project.begin("work"), r"sed -i s/1/trial/ text; printf '\0t' > binary")
    shell(project.path, r"sed -i s/1/mine/ text; printf '\0m' > binary; echo 2 > other")
    shell(project.path, "touch -d @5 other")
    before = contents(project.path)
    assert project.trial("keep", "--merge") == 1
    assert "trial update work" in capsys.readouterr().err
    assert project.trial("update") == 1
    copy = project.begin("work")
    assert project.warnings == []
    assert "<<<<<<< trial work" in (copy / "text").read_text()
    assert (copy / "binary.fusefs-conflict").read_bytes() == b"\0m"
    assert (copy / "other").read_text() == "2\n" and (copy / "other").stat().st_mtime > 5
    for line in (":", "rm binary.fusefs-conflict"):
        shell(copy, line)
        for words in (["keep"], ["keep", "--merge", "--force"], ["update"]):
            assert project.trial(*words) == 1
            assert "conflict\ttext\t" in capsys.readouterr().err
    assert contents(project.path) == before
    shell(copy, "sed -i '/^[<=>]/d' text")
    assert project.trial("update") == project.trial("diff") == 0
    assert capsys.readouterr().out == "M\tbinary\nM\ttext\n"
    assert project.trial("keep") == 0
    assert shell(project.path, "head -3 text; ls").split()[:3] == ["trial", "mine", "2"]
    assert contents(project.path)[b"other"] == before[b"other"]


def test_a_merge_by_force_takes_the_trials_lines_only_where_they_conflict(project):
    shell(project.path, "seq 9 > text")
    shell(project.begin(), "sed -i s/1/trial/ text")
    shell(project.path, "sed -i 's/[19]/mine/' text")
    assert project.trial("keep", "--merge", "--force") == 0
    assert shell(project.path, "cat text").split() == ["trial", *"2345678", "mine"]
    assert project.trial("undo") == 0
    assert shell(project.path, "cat text").split() == ["mine", *"2345678", "mine"]


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("trial", "folder"),
    [
        ("mv d e", "rm d/a"),
        ("mv d e", "mv d/a a"),
        ("rm d/a", "chmod 600 d/a"),
        ("rm -r d", ">d/c"),
    ],
)
def test_a_plain_keep_refuses_two_changes_to_one_file(project, trial, folder):
    shell(project.path, "mkdir d; echo a > d/a; echo b > d/b")
    shell(project.begin(), trial)
    shell(project.path, folder)
    assert project.trial("keep") == 1


def work(top, rng, side):
    """Each edit adds a line that is nowhere else."""
    for step in range(5):
        paths = [top / os.fsdecode(path) for path in paths_in(top)]
        files = [path for path in paths if path.is_file() and not path.is_symlink()]
        folder = rng.choice([path for path in paths if path.is_dir() and not path.is_symlink()])
        file, fresh = rng.choice(files), folder / rng.choice("uvwxyz")
        lines = file.read_text().splitlines(keepends=True)
        lines.insert(rng.randint(0, len(lines)), f"{side}-{step}\n")
        with suppress(OSError):
            match rng.choice("eeessnrrRdlLc"):
                case "e":
                    file.write_text("".join(lines))
                case "s":  # As an editor saves.
                    (top / "saved").write_text("".join(lines))
                    (top / "saved").rename(file)
                case "n" if not os.path.lexists(fresh):
                    fresh.write_text(f"{side}-{step}\n")
                case "r":
                    file.rename(fresh)
                case "R":
                    file.parent.rename(fresh)
                case "d":
                    file.unlink()
                case "l":
                    os.link(file, fresh)
                case "L":
                    fresh.symlink_to(f"{side}-{step}")
                case "c":
                    file.chmod(rng.choice((0o600, 0o755)))


def words_in(top):
    return {word for *_, data in contents(top).values() for word in (data or b"").split()}


def test_whatever_both_sides_did_a_merge_or_an_update_loses_no_line(project):
    codes = set()
    for seed in SEEDS:
        shell(project.path, "rm -rf *; mkdir -p d/e g")
        for name in ("a", "b", "d/a", "d/c", "d/e/f", "g/h", "g/i"):
            (project.path / name).write_text("".join(f"{name}:{it}\n" for it in range(12)))
        old, rng, copy = words_in(project.path), random.Random(seed), project.begin("work")
        work(copy, rng, "trial")
        work(project.path, rng, "folder")
        sides = words_in(copy), words_in(project.path)
        written, deleted = (sides[0] | sides[1]) - old, old - (sides[0] & sides[1])
        before = contents(project.path, times=False)
        codes.add(code := project.trial("keep", "--merge"))
        merged = contents(project.path, times=False)
        if not code:
            assert words_in(project.path) == (old | written) - deleted, seed
            assert project.trial("undo") == 0, seed
        assert contents(project.path, times=False) == before, seed
        assert project.trial("update") == code, seed
        assert contents(project.path, times=False) == before, seed
        copy = project.begin("work")
        assert words_in(copy) >= written, seed
        if code:
            assert project.trial("keep", "--force") == 1, seed
            assert project.trial("discard") == 0
        else:
            assert contents(copy, times=False) == merged, seed
            assert project.trial("keep") == 0, seed
            assert contents(project.path, times=False) == merged, seed
    assert codes == {0, 1}


def test_keeping_the_same_changes_twice_changes_nothing(project):
    shell(project.path, "mkdir d; seq 9 > a; seq 5 > d/b; : > empty; ln -s a link; echo 1 > gone")
    line = "sed -i s/1/x/ a; mv d e; mv empty void; mv link sign; rm gone; echo 1 > e/new"
    for name in ("first", "second", "third"):
        shell(project.begin(name), line)
    assert project.trial("keep", "first") == 0
    kept = contents(project.path, times=False)
    assert project.trial("keep", "second") == project.trial("keep", "third", "--merge") == 0
    assert contents(project.path, times=False) == kept
    assert project.trial("undo") == project.trial("undo") == 0
    assert contents(project.path, times=False) == kept
