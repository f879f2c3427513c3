"""Honest mistakes with `mount`."""

import fcntl
import os
import pty
import subprocess

from fusefs.host import mount_table
from tests.cli.running import TIMEOUT_SECONDS, command_line, run_cli


def test_of_images_mounted_at_once_on_one_folder_only_one_is(mounts, tmp_path):
    folder = tmp_path / "work"
    images = [tmp_path / f"{number}.img" for number in range(3)]
    started = [
        subprocess.Popen(command_line("mount", "--create", image, folder), stderr=subprocess.PIPE)
        for image in images
    ]
    try:
        said = [each.communicate(timeout=TIMEOUT_SECONDS)[1] for each in started]
        codes = [each.returncode for each in started]
        assert sorted(codes) == [0, 1, 1], said
        assert sum(b"an image is mounted here" in line for line in said) == 2
        assert [image.exists() for image in images] == [not code for code in codes]
        (folder / "file").write_text("text")
    finally:
        while mount_table.at(str(folder)):
            run_cli("unmount", folder)
    assert run_cli("cat", images[codes.index(0)], "file").stdout == "text"


def test_another_programs_lock_on_the_folder_stops_no_mount(image, mounts, tmp_path):
    (tmp_path / "work").mkdir()
    descriptor = os.open(tmp_path / "work", os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        assert mounts.mount(image, path=tmp_path / "work").is_mounted()
    finally:
        os.close(descriptor)


def test_a_terminal_is_told_when_the_image_is_new(mounts, tmp_path):
    def said():
        ours, theirs = pty.openpty()
        with open(ours, "rb", buffering=0) as screen, open(theirs, "wb", buffering=0) as terminal:
            words = command_line("mount", "--create", "wrok.img", "work")
            subprocess.run(
                words, cwd=tmp_path, stderr=terminal, timeout=TIMEOUT_SECONDS, check=True
            )
            run_cli("unmount", tmp_path / "work")
            terminal.write(b"\n")
            return screen.read(4096)

    assert b"made a new, empty image: wrok.img" in said()
    assert not said().strip()


def test_a_command_reaches_the_image_that_is_seen_and_not_one_that_it_hides(mounts, tmp_path):
    (inner := tmp_path / "work/inner").mkdir(parents=True)
    hidden, seen = tmp_path / "hidden.img", tmp_path / "seen.img"
    mounts.mount(hidden, "--create", path=inner)
    outer = mounts.mount(seen, "--create", path=tmp_path / "work")
    inner.mkdir()
    run_cli("snapshot", "create", inner, "kept")
    assert os.listdir(outer.path / ".snapshots") == ["kept"]
    assert "another mount covers" in run_cli("unmount", hidden, code=1).stderr
    outer.unmount()
    assert os.listdir(inner / ".snapshots") == []
