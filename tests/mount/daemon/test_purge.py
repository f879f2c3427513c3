"""`purge`, `du` and `log --deleted`, as a user gives them."""

import errno
import json
import os
import pty
import random
import subprocess
from pathlib import Path

import pytest

import fusefs
from fusefs.cli import main
from fusefs.commands import upkeep
from fusefs.commands.image import info
from fusefs.control import target
from tests.cli.running import command_line, refusal, run_cli
from tests.mount.mounts import fails_with, write_durably

MARK = b"TOP-SECRET"


@pytest.fixture
def image(tmp_path):
    """Snapshots `one` and `two` and the branch `side` all have the folder `private`."""
    path = tmp_path / "plain.img"
    with fusefs.open(path, create=True, compress=False) as fs:
        (fs.root / "private").mkdir()
        (fs.root / "private" / MARK.decode()).write_bytes(MARK)
        (fs.root / "private/large").write_bytes(MARK * 50_000)
        (fs.root / "notes").write_bytes(random.Random(0).randbytes(5000))
        fs.snapshot("one")
        fs.branch("side")
        (fs.root / "notes").write_bytes(b"shorter")
        fs.snapshot("two")
    return path


def on_a_terminal(*arguments, typed=b"", **options):
    """What the terminal shows. `typed` is typed once a question has come."""
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen(command_line(*arguments), **streams, **options) as process:
        os.close(theirs)
        shown = b""
        with open(ours, "r+b", buffering=0) as terminal, fails_with(errno.EIO):
            while True:
                shown += terminal.read(4096)
                if shown.endswith(b"[y/N] "):
                    terminal.write(typed)
    return process.returncode, shown.decode()


def test_a_mount_forgets_the_path_everywhere_and_its_image_holds_no_byte_of_it(mounted):
    tops = [mounted.path / it for it in ("", ".snapshots/one", ".snapshots/two", ".branches/side")]
    write_durably(mounted.path / "private/fresh", MARK * 100)
    for top in tops:  # The kernel now has the names, the listings and the pages.
        assert "private" in os.listdir(top)
        assert (top / "private/large").read_bytes() == MARK * 50_000
    (mounted.path / "private/waiting").write_bytes(MARK * 1000)
    done = run_cli("purge", "private", "-y", cwd=mounted.path)
    trees = "the main tree, 2 snapshots ('one' to 'two'), 1 merge base and branch 'side'"
    assert done.stdout.startswith(f"private: in {trees}\n4 files in all")
    assert "2 snapshots got a new identity" in done.stderr
    assert MARK not in mounted.image.read_bytes()
    for top in tops:
        assert os.listdir(top) == ["notes"]
        assert top.stat().st_nlink == 2
        assert not (top / "private/large").exists()
    (mounted.path / "private").write_text("another")
    assert (tops[2] / "notes").read_bytes() == b"shorter"


def test_an_open_file_is_named_and_keeps_its_bytes_until_the_same_purge_is_run_again(
    mounted, capfd
):
    path, old = mounted.path / "private/large", mounted.path / ".snapshots/one/private/large"
    with path.open("rb", buffering=0) as file, old.open("rb", buffering=0) as frozen:
        assert frozen.read(10) == MARK
        done = run_cli("purge", path.parent, "-y", code=1)
        assert "fusefs: private/large is open" in done.stderr
        assert "fusefs: .snapshots/one/private/large is open" in done.stderr
        assert "run the same purge again" in done.stderr
        assert not path.exists()
        assert file.read() == MARK * 50_000
        with fails_with(errno.ESTALE):
            frozen.read(10)
        assert main(["purge", str(path.parent)]) == 1
        assert "what is in 1 open deleted file" in capfd.readouterr().err
    assert main(["purge", str(path.parent)]) == 0
    assert MARK not in mounted.image.read_bytes()
    assert main(["purge", str(path.parent), "-y"]) == 1


def test_it_goes_on_only_when_told_to_and_only_if_every_path_matches(image):
    before, words = image.read_bytes(), ("purge", "--image", image, "private/large")
    shown = "private/large: in the main tree, "
    assert run_cli(*words, "-n").stdout.startswith(shown)
    assert "add --yes" in refusal(*words)
    assert "typo: no tree has it" in refusal(*words, "typo", "-y")
    code, text = on_a_terminal(*words, typed=b"\n")
    assert code == 1
    assert text.startswith(shown)
    assert "1 file in all, which frees about 488.3 KiB" in text
    assert image.read_bytes() == before
    assert on_a_terminal(*words, typed=b"y\n")[0] == 0
    assert MARK * 3 not in image.read_bytes()


def test_a_purge_that_was_cut_short_is_finished_and_a_plain_deletion_can_be_erased(image, capfd):
    target.run(str(image), upkeep.purge([b"private"], False))
    assert MARK in image.read_bytes()
    assert target.run(str(image), info())["unfinished_purge"]
    assert main(["purge", "--image", str(image), "typo", "-y"]) == 1
    assert main(["purge", "--image", str(image), "private"]) == 0
    assert MARK not in image.read_bytes()
    assert "unfinished_purge" not in target.run(str(image), info())
    with fusefs.open(image) as fs:
        (fs.root / "key").write_bytes(MARK)
        fs.sync()
        (fs.root / "key").unlink()
    assert MARK in image.read_bytes()
    assert main(["purge", "--image", str(image), "key", "-y"]) == 1
    assert "--ignore-missing" in capfd.readouterr().err
    assert main(["purge", "--image", str(image), "key", "-y", "--ignore-missing"]) == 0
    assert MARK not in image.read_bytes()
    assert main(["fsck", str(image)]) == 0


def test_an_image_of_the_first_format_stays_so_and_a_purge_of_it_can_be_finished(tmp_path):
    image = tmp_path / "old.img"
    image.write_bytes((Path(__file__).parents[2] / "samples/format-1/snapshots.img").read_bytes())
    data = random.Random(0).randbytes(40_000)
    with fusefs.open(image) as fs:
        (fs.root / "key").write_bytes(data)
        fs.snapshot("leak")
    target.run(str(image), upkeep.purge([b"key"], False))
    assert data[:100] in image.read_bytes()
    assert main(["purge", "--image", str(image), "key"]) == 1
    assert data[:100] not in image.read_bytes()
    assert target.run(str(image), info())["format_version"] == 1
    assert main(["fsck", str(image)]) == 0


def test_du_and_log_deleted_on_a_mount_in_a_pipe_and_on_a_terminal(mounted, capfd):
    for name in os.listdir(mounted.path / "private"):
        (mounted.path / "private" / name).unlink()
    (mounted.path / "private").rmdir()
    assert main(["branch", "delete", str(mounted.path), "side"]) == 0
    assert main(["du", str(mounted.path), "--json"]) == 0
    private, notes = json.loads(capfd.readouterr().out)
    assert (private["path"], private["live_bytes"], notes["path"]) == ("private", 0, "notes")
    assert 500_000 < private["history_bytes"] < 504_000
    assert main(["du", str(mounted.image), "private/large"]) == 0
    assert capfd.readouterr().out.startswith("0 B\t48")
    environment = os.environ | {"PYTHONIOENCODING": "utf-8", "COLUMNS": "80"}
    assert "░" * 20 + "  private" in on_a_terminal("du", mounted.path, env=environment)[1]

    assert main(["log", "--deleted", str(mounted.path), "--json"]) == 0
    paths = ["private", "private/TOP-SECRET", "private/large"]
    found = json.loads(capfd.readouterr().out)
    assert [(it["path"], it["snapshot"]) for it in found] == [(path, "two") for path in paths]
    assert main(["log", "--deleted", str(mounted.path / "private")]) == 0
    shown = [line.split("\t")[-1] for line in capfd.readouterr().out.splitlines()]
    assert shown == [str(mounted.path / path) for path in paths]
    text = on_a_terminal("log", "--deleted", cwd=mounted.path)[1]
    assert text.endswith("\t2 paths in it\tprivate\r\n")


def test_a_database_goes_with_its_log_and_a_symlink_names_its_target(image, capfd):
    with fusefs.open(image) as fs:
        for name in ("app.db", "app.db-wal", "app.db-shm"):
            (fs.root / name).write_bytes(b"CARD-NUMBER" * 500)
        for name in ("travel", "travel-journal"):
            (fs.root / name).write_text(name)
        (fs.root / "link").symlink_to("private")
        fs.snapshot("three")
    plan = target.run(str(image), upkeep.plan_purge([b"app.db"], False))
    target.run(str(image), upkeep.purge([it["path"] for it in plan["paths"]], False))
    assert main(["purge", "--image", str(image), "app.db"]) == 0  # It had been cut short.
    assert b"CARD-NUMBER" not in image.read_bytes()
    assert main(["purge", "--image", str(image), "travel", "link", "-y"]) == 0
    assert "private, in the main tree, is what the symlink" in capfd.readouterr().err
    assert run_cli("ls", image).stdout.split() == ["notes", "private", "travel-journal"]


def test_the_copy_that_a_trial_made_is_named(mounted, capfd):
    run_cli("run", "-C", mounted.path / "private", "--discard", "--", "true")
    assert main(["purge", str(mounted.path / "private/large"), "-n"]) == 0
    assert f"fusefs trial clean -C {mounted.path}/private" in capfd.readouterr().err
