"""The commands on unmounted images, and their failures."""

import json
import os
import subprocess
import sys

import pytest

from fusefs.cli import main
from fusefs.cli.command_list import NAMES
from tests.cli.running import refusal, run_cli


@pytest.fixture
def run(capsys):
    """Run a command in this process. Return its output, or its one line of failure."""

    def run_here(*words, code=0):
        assert main([os.fsdecode(word) for word in words]) == code
        captured = capsys.readouterr()
        assert captured.err.count("\n") == bool(code), captured.err
        return captured.err or captured.out

    return run_here


@pytest.mark.parametrize("name", NAMES)
def test_every_command_has_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert capsys.readouterr().out.startswith(f"usage: fusefs {name}")


def test_mkfs_starts_small_and_info_shows_its_settings(tmp_path, run):
    image = tmp_path / "a.img"
    run("mkfs", image, "--size", "1.5g", "--compress", "none", "--dedup")
    info = json.loads(run("info", image, "--json"))
    assert info["image_bytes"] == image.stat().st_size < 1 << 20
    assert (info["format_version"], info["pid"], info["max_bytes"]) == (2, None, 3 << 29)
    assert "1.5 GiB" in run("info", image)
    run("resize", image, "none")
    assert json.loads(run("info", image, "--json"))["max_bytes"] is None


def test_mkfs_erases_nothing_without_force_and_leaves_nothing_when_it_fails(tmp_path, run):
    precious = tmp_path / "precious"
    precious.write_text("x")
    assert "--force" in run("mkfs", precious, code=1)
    run("mkfs", precious, "--force", "--size", "1K", code=1)
    assert precious.read_text() == "x"
    run("mkfs", tmp_path / "new", "--size", "1K", code=1)
    assert "folder" in run("mkfs", tmp_path / "missing/new", code=1)
    assert "scrub" in run("fsck", tmp_path, code=8)
    assert "--encrypt" in run("mkfs", tmp_path / "new", "--passfile", precious, code=2)
    assert os.listdir(tmp_path) == ["precious"]
    run("mkfs", precious, "--force")
    assert "clean" in run("fsck", precious)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["foreign", "empty", "cut short"])
def test_a_file_that_is_no_image_gets_one_line_and_is_untouched(kind, image, tmp_path, run, mounts):
    raw = {"foreign": os.urandom(1 << 16), "empty": b"", "cut short": image.read_bytes()[:9000]}
    image.write_bytes(raw[kind])
    (tmp_path / "work").mkdir()
    assert str(image) in run("info", image, code=1)
    run("snapshot", "create", image, "name", code=1)
    run("fsck", image, code=8)
    refusal("mount", "--create", image, tmp_path / "work")
    assert image.read_bytes() == raw[kind]


def test_wrong_paths_and_words_get_one_line(image, tmp_path, run, mounts):
    assert "mkfs" in run("info", tmp_path / "missing", code=1)
    assert "no image is mounted" in run("info", tmp_path, code=1)
    assert "--create" in run("mount", image, tmp_path / "missing", code=1)
    assert "not a folder" in run("mount", image, image, code=1)
    assert "bogus" in run("mount", image, tmp_path, "-o", "bogus", code=2)
    assert "bogus" in run(image, tmp_path, "-o", "bogus", code=2)
    assert "--help" in run("frobnicate", "x", code=2)
    assert "64M" in run("resize", image, "lots", code=2)
    run("fsck", tmp_path / "missing", code=8)
    run("fsck", image, "-n", "-y", code=16)
    assert "not encrypted" in run("passwd", image, code=1)


@pytest.mark.parametrize("kind", ["snapshot", "branch"])
def test_a_bad_name_changes_nothing(kind, image, run):
    run(kind, "create", image, "taken\x1b")
    for name in ("taken\x1b", "", "a/b", ".", "..", "x" * 256):
        assert "\x1b" not in run(kind, "create", image, name, code=1)
    assert "unknown" in run(kind, "delete", image, "unknown", code=1)
    assert "unknown" in run("rollback", image, "unknown", code=1)
    assert "unknown" in run("diff", image, "unknown", code=1)
    (record,) = json.loads(run(kind, "list", image, "--json"))
    assert record["name"] == "taken\x1b"
    assert run(kind, "list", image).split("\t")[:2] == ["taken\\033", record["created"]]


def test_a_closed_pipe_is_no_error_message(image):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        assert run_cli("info", image, stdout=pipe, code=141).stderr == ""


def test_only_mount_needs_pyfuse3(image, tmp_path):
    script = """if True:
        import sys
        sys.modules["pyfuse3"] = sys.modules["trio"] = None
        from fusefs.cli import main
        image, folder = sys.argv[1:]
        for words in (["snapshot", "create", image, "s"], ["fsck", image], ["completion", "zsh"]):
            assert main(words) == 0
        sys.exit(main(["mount", image, folder]))
    """
    command = [sys.executable, "-c", script, image, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("fusefs: pyfuse3 is not installed")


def test_bash_completes_commands_flags_and_paths(image, run):
    def complete(*words):
        script = run("completion", "bash") + (
            f"\nCOMP_WORDS=({' '.join(words)}); COMP_CWORD={len(words) - 1}\n"
            '_shtab_fusefs; echo "${COMPREPLY[@]}"'
        )
        return subprocess.run(["bash"], input=script, capture_output=True, text=True).stdout.split()

    assert complete("fusefs", "snap") == ["snapshot"]
    assert complete("fusefs", "mkfs", "--encr") == ["--encrypt"]
    assert complete("fusefs", "branch", "pro") == ["promote"]
    assert complete("fusefs", "mount", str(image)[:-2]) == [str(image)]


def test_an_option_may_stand_before_an_optional_argument(image, tmp_path, run):
    (tmp_path / "source").mkdir()
    (tmp_path / "source/file").write_text("text")
    run_cli("import", image, tmp_path / "source", "--passfile", os.devnull, "folder")
    run("snapshot", "create", image, "one")
    assert run("ls", image, "-l", "folder").endswith(" file\n")
    assert run("ls", image, "-l").endswith(" folder\n")
    assert json.loads(run("diff", image, "one", "--json", "one")) == []
    run("export", image, tmp_path / "out", "--snapshot", "one", "folder")
    assert (tmp_path / "out/file").read_text() == "text"
    assert "`fusefs snapshot list --help`" in run("snapshot", "list", image, "extra", code=2)


def test_the_system_s_own_errors_get_a_remedy(image, run):
    assert run("cat", image, "a", code=1).endswith("a: No such file or directory: check the path\n")
    assert run("import", image, "", code=1).startswith("fusefs: '': ")
    assert "`fusefs snapshot list`" in run("ls", image, "/.snapshots/", code=1)
    assert "`fusefs branch list`" in run("ls", image, ".branches", code=1)


def test_a_bug_in_fsck_does_not_pass_for_a_repair(image, monkeypatch, capsys):
    monkeypatch.setattr("fusefs.cli.commands.fsck.print_report", lambda *_, **__: 1 / 0)
    assert main(["fsck", str(image)]) == 8
    assert "ZeroDivisionError" in capsys.readouterr().err
