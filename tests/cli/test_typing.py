"""What people type is accepted, or answered with the spelling that works."""

import io
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tarfile

import pytest

import fusefs
from fusefs.cli import main
from fusefs.cli.command_list import NAMES
from fusefs.cli.parsing.listing import Group
from tests.cli.running import refusal, run_cli


@pytest.fixture
def run(image, capsys):
    def run_here(line, code=0):
        words = [str(image) if word == "IMAGE" else word for word in shlex.split(line)]
        try:
            assert main(words) == code
        except SystemExit as stop:
            assert stop.code == code
        captured = capsys.readouterr()
        assert not code or captured.err.count("\n") == 1
        return captured.err if code else captured.out

    return run_here


@pytest.mark.parametrize(
    ("line", "same_as"),
    [
        ("", "--help"),
        ("help cat", "cat --help"),
        ("--help mount", "mount --help"),
        ("help snapshot rm", "help snapshot delete"),
        ("snapshot help", "snapshot --help"),
        ("snapshot help create", "snapshot create --help"),
        ("ls -h", "ls --help"),
        ("version", "--version"),
        ("-V", "--version"),
    ],
)
def test_ways_to_ask_for_help(run, line, same_as):
    assert run(line) == run(same_as) != ""


def test_help_lists_every_command_under_a_heading(run):
    first_steps, text = run("help").split("\n\n", 3)[2:]
    assert set(re.findall(r"^  (\w+)", text, re.MULTILINE)) == set(NAMES) - {"umount"}
    assert re.findall(r"^(.*):$", text, re.MULTILINE) == [group.value for group in Group]
    assert set(run("--help").partition(first_steps)[2].split()) >= set(NAMES) - {"umount"}


def test_the_help_command_adds_details_to_the_flags(run):
    brief, _, pointer = run("mount --help").rpartition("\n\n")
    assert "`fusefs help mount`" in pointer and "auto_unmount" not in brief
    assert run("help mount").startswith(brief) and "auto_unmount" in run("help mount")


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("snapshto create IMAGE", "`fusefs snapshot`?"),
        ("snap create IMAGE", "`fusefs snapshot`?"),
        ("moutn IMAGE work", "`fusefs mount`?"),
        ("MOUNT IMAGE work", "`fusefs mount`?"),
        ("sl IMAGE", "`fusefs ls`?"),
        ("help rolback", "`fusefs rollback`?"),
        ("check IMAGE", "`fusefs fsck`?"),
        ("snapshots IMAGE", "`fusefs snapshot list`?"),
        ("IMAGE info", "start with the command"),
        ("snapshot craete IMAGE", "`fusefs snapshot create`?"),
        ("snapshot destroy IMAGE one", "`fusefs snapshot delete`?"),
        ("snapshot rollback IMAGE one", "`fusefs rollback`?"),
        ("snapshot IMAGE one", "start with one of create, delete"),
        ("branch", "an action is needed: create, delete"),
        ("trial apply", "`fusefs trial keep`?"),
        ("mkfs IMAGE --encrpyt", "--encrypt?"),
        ("mkfs IMAGE -encrypt", "--encrypt?"),
        ("info IMAGE --password hunter2", "--passfile?"),
        ("info IMAGE --passphrase=hunter2", "--passfile?"),
        ("mount IMAGE work --read-only", "-o ro"),
        ("mount IMAGE work --size 1G", "add --create"),
        ("mount --create IMAGE work --dedup", "`fusefs mkfs`"),
        ("resize IMAGE 1,5G", "write 1.5G or 15G"),
        ("receive IMAGE --passfile -", "cannot carry both"),
        ("import IMAGE - --passfile /dev/stdin", "cannot carry both"),
        ("passwd IMAGE --passfile - --new-passfile -", "cannot carry both"),
    ],
)
def test_a_slip_is_answered_with_the_spelling_that_works(run, line, remedy):
    answer = run(line, code=2)
    assert remedy in answer
    assert "hunter2" not in answer and "completion" not in answer


@pytest.mark.parametrize("kind", ["snapshot", "branch"])
def test_ls_and_rm_are_actions(run, kind):
    run(f"{kind} create IMAGE one")
    assert run(f"{kind} ls IMAGE").rstrip().split("\t")[:3:2] == ["one", "1 file"]
    run(f"{kind} rm IMAGE one")
    assert run(f"{kind} list IMAGE") == ""


def test_ls_takes_the_flags_of_ls(run, image):
    with fusefs.open(image) as fs:
        for seconds, (name, size) in enumerate(((".b", 1), ("c", 3072), ("a", 2))):
            (fs.root / name).write_bytes(bytes(size))
            (fs.root / name).utime((seconds, seconds))
    assert run("ls -la IMAGE") == run("ls IMAGE -l")
    assert " 3.0 KiB " in run("ls -hal IMAGE")
    for flags, names in (("-1", ".b a c"), ("-t", "a c .b"), ("-tr", ".b c a"), ("-S", "c a .b")):
        assert run(f"ls {flags} IMAGE").split() == names.split()


def test_a_passphrase_on_standard_input_and_a_binary_key(tmp_path, mounts):
    image, key = tmp_path / "secret.img", tmp_path / "key"
    key.write_bytes(bytes(range(224, 256)) + b"\0\n")
    run_cli("mkfs", image, "--encrypt", "--passfile", "-", input="sesame\n")
    run_cli("passwd", image, "--passfile", "-", "--new-passfile", key, input="sesame")
    assert "wrong" in refusal("info", image, "--passfile", "-", input="sesame")
    mounts.mount(image, "--passfile", "-", input=key.read_bytes(), text=False).unmount()
    fusefs.open(image, passphrase=key.read_bytes().hex(), readonly=True).close()


def test_a_file_of_another_kind_is_named(run, image, tmp_path):
    run("snapshot create IMAGE one")
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.addfile(tarfile.TarInfo("a"))
    stream = run_cli("send", image, "one", text=False).stdout
    other = tmp_path / "other"
    for data, remedy in (
        (stream, "`fusefs receive"),
        (stream + bytes(1 << 16), "`fusefs receive"),
        (archive.getvalue(), "--from"),
        (image.read_bytes()[:1000], "cut short"),
        (b"notes", "check the path"),
    ):
        other.write_bytes(data)
        assert remedy in run(f"ls {other}", code=1)
        assert remedy in run(f"fsck -y {other}", code=8)
        with pytest.raises(fusefs.ImageError, match=remedy):
            fusefs.open(other)
        assert other.read_bytes() == data


def test_mounts_lists_and_unmount_takes_the_image(run, image, mounts, tmp_path):
    def listed():
        rows = json.loads(run("mounts --json"))
        return [row for row in rows if row["mount_point"].startswith(f"{tmp_path}/")]

    assert "not mounted" in run("unmount IMAGE", code=1)
    run("snapshot create IMAGE one")
    first, second = mounts.mount(image, "-o", "ro"), mounts.mount(image, "-o", "snapshot=one")
    assert [(row["pid"], row["image"], row["snapshot"]) for row in listed()] == [
        (first.pid, str(image), None),
        (second.pid, str(image), "one"),
    ]
    assert f"{second.path}\t{image}\tro,snapshot=one\tserving\n" in run("mounts")
    assert f"{first.path} and {second.path}" in run("unmount IMAGE", code=1)
    assert f"give {first.path}," in run(f"unmount {first.path}/.snapshots", code=1)
    second.unmount()
    os.kill(first.pid, signal.SIGSTOP)
    try:
        assert [row["state"] for row in listed()] == ["busy"]
    finally:
        first.kill()
    assert [row["state"] for row in listed()] == ["dead"]
    run("unmount IMAGE")
    mounts.mount(image)
    assert [row["readonly"] for row in listed()] == [False]
    image.rename(tmp_path / "moved.img")
    run("mkfs IMAGE")
    assert "not mounted" in run("unmount IMAGE", code=1)
    run(f"unmount {tmp_path}/moved.img")
    assert listed() == []


def test_mount_makes_an_image_of_a_size(mounts, tmp_path):
    mounted = mounts.mount(tmp_path / "new.img", "--create", "--size", "1Gi")
    assert mounted.info()["max_bytes"] == 1 << 30
    for size, warning in (("1G", ""), ("2G", "--size is ignored")):
        mounted.unmount()
        done = run_cli("mount", "--create", "--size", size, mounted.image, mounted.path)
        assert warning in done.stderr and bool(warning) == bool(done.stderr)
    assert mounted.info()["max_bytes"] == 1 << 30


@pytest.mark.sweep
@pytest.mark.parametrize(
    "flags", ["--encrypt", "--size 1K", "-o branch=missing", "-f -o branch=missing", "-o log=."]
)
def test_a_failed_mount_leaves_nothing_that_it_made(mounts, tmp_path, flags):
    (here := tmp_path / "here").mkdir()
    refusal("mount", "--create", "new.img", "new/work", *flags.split(), cwd=here)
    assert os.listdir(here) == []


@pytest.mark.parametrize(
    "module", ["argparse", "fusefs.cli.commands.info", "fusefs.control.images.opening"]
)
@pytest.mark.parametrize("place", ["interrupt()", "Finalized()", "type('T', (), {'a': Named()})"])
def test_ctrl_c_during_an_import_gives_no_traceback(image, module, place):
    script = f"""if True:
        import signal, sys, time
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def interrupt(*_):
            signal.raise_signal(signal.SIGINT)
        class Finalized:
            __del__ = interrupt
        class Named:
            __set_name__ = interrupt
        class Finder:
            def find_spec(name, *_):
                if name == {module!r}:
                    {place}
                    time.sleep(30)
        sys.meta_path.insert(0, Finder)
        from fusefs.cli import main
        sys.exit(main())
    """
    done = subprocess.run([sys.executable, "-c", script, "info", image], capture_output=True)
    assert done.returncode == -signal.SIGINT
    assert done.stderr in (b"", b"fusefs: interrupted\n")
