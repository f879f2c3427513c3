"""What other programs may do to a mounted image, and to the folder beneath it."""

import errno
import os
import re
import shutil
import stat
import subprocess

import pytest

import fusefs
from tests.cli.running import refusal, run_cli
from tests.mount.mounts import fails_with, need_root, wait_until, write_durably


@pytest.mark.parametrize("how", ["deleted", "replaced"])
def test_an_image_whose_file_is_gone_says_how_to_save_it(how, image, mounts, tmp_path):
    mounted = mounts.mount(image, "-o", "commit=1000", check=False)
    write_durably(mounted.path / "first", b"one")
    if how == "deleted":
        image.unlink()
    else:
        run_cli("mkfs", tmp_path / "other.img")
        (tmp_path / "other.img").rename(image)
    (mounted.path / "second").write_text("two")
    source = re.search(r"`cp (\S+) ", refusal("unmount", mounted.path))[1]
    with fails_with(errno.EROFS):
        (mounted.path / "third").write_text("three")
    shutil.copyfile(source, tmp_path / "saved.img")
    assert "gone" in run_cli("unmount", mounted.path, "--force").stderr
    run_cli("fsck", tmp_path / "saved.img")
    assert run_cli("ls", tmp_path / "saved.img").stdout == "first\nsecond\n"


def test_nothing_is_called_durable_once_the_file_is_deleted(image, mounts):
    mounted = mounts.mount(image, check=False)
    image.unlink()
    assert "deleted" in refusal("snapshot", "create", mounted.path, "s")
    wait_until(lambda: "cp /proc/" in mounts.log_text())
    run_cli("unmount", mounted.path, "--force")


def test_the_library_does_not_close_a_deleted_image_in_silence(image):
    fs = fusefs.open(image)
    image.unlink()
    with pytest.raises(OSError, match="deleted"):
        fs.close()


def test_an_image_may_be_renamed_and_touched_while_mounted(image, mounts, tmp_path):
    mounted = mounts.mount(image, check=False)
    image.rename(tmp_path / "moved.img")
    (tmp_path / "moved.img").touch()
    write_durably(mounted.path / "file", b"kept")
    run_cli("unmount", mounted.path)
    assert run_cli("cat", tmp_path / "moved.img", "file").stdout == "kept"


@pytest.mark.sweep
@pytest.mark.parametrize("is_idle", [True, False])
@pytest.mark.parametrize("how", ["cut", "overwritten"])
def test_an_image_that_another_program_changed_is_not_written_to(how, is_idle, mounted, mounts):
    image = mounted.image
    write_durably(mounted.path / "file", os.urandom(1 << 20))
    mounted.unmount()
    older = image.read_bytes()
    mounted = mounts.mount(image, "-o", "commit=1000")
    write_durably(mounted.path / "newer", b"newer")
    run_cli("compact", image)
    with open(image, "r+b") as file:
        file.truncate(200_000) if how == "cut" else file.write(older)
    found = image.read_bytes()
    if not is_idle:
        with pytest.raises(OSError):
            write_durably(mounted.path / "lost", b"lost")
    assert "another program" in refusal("unmount", mounted.path)
    assert image.read_bytes() == found
    image.write_bytes(older)


def test_a_device_has_one_writer_through_whichever_node(mounts, tmp_path):
    need_root()
    with open(tmp_path / "disk", "wb") as disk:
        disk.truncate(32 << 20)
    made = subprocess.run(["losetup", "-f", "--show", disk.name], capture_output=True, text=True)
    if made.returncode:
        pytest.skip(f"there is no loop device: {made.stderr}")
    device, node = made.stdout.strip(), tmp_path / "node"
    try:
        os.mknod(node, stat.S_IFBLK | 0o600, os.stat(device).st_rdev)
        run_cli("mkfs", device, "--force")
        mounted = mounts.mount(device, check=False)
        assert "mounted" in refusal("mkfs", node, "--force")
        assert "mounted" in refusal("fsck", node, code=8)
        with fails_with(errno.EBUSY):
            os.open(node, os.O_RDWR | os.O_EXCL)
        mounted.unmount()
        run_cli("fsck", node)
    finally:
        subprocess.run(["losetup", "-d", device], check=True)


def test_the_image_is_not_copied_into_itself_but_a_copy_of_it_is(mounted, mounts, tmp_path):
    write_durably(mounted.path / "data", os.urandom(1 << 20))
    shutil.copyfile(mounted.image, tmp_path / "copy.img")
    with fails_with(errno.EDEADLK):
        shutil.copyfile(mounted.image, mounted.path / "itself.img")
    assert "into its own mount" in mounts.log_text()
    shutil.copyfile(tmp_path / "copy.img", mounted.path / "copy.img")
    assert (mounted.path / "copy.img").read_bytes() == (tmp_path / "copy.img").read_bytes()


def test_a_pause_makes_work_durable_without_waiting_for_a_checkpoint(mounted):
    def counters():
        layers = mounted.info()["layers"]
        return layers["journal"]["records"], layers["file_block"]["checkpoints"]

    checkpoints = counters()[1]
    (mounted.path / "file").write_text("never synced")
    wait_until(lambda: mounted.info() and counters() != (0, checkpoints))
    assert counters()[0] > 0
    mounted.kill()
    assert run_cli("cat", mounted.image, "file").stdout == "never synced"


def test_a_shell_beneath_the_mount_is_told_so(image, mounts, tmp_path):
    folder = tmp_path / "work"
    folder.mkdir()
    (folder / "thesis").write_text("thesis")
    beneath = os.open(folder, os.O_RDONLY)
    there = {"preexec_fn": lambda: os.fchdir(beneath), "env": {"PYTHONSAFEPATH": "1"}}
    try:
        said = run_cli("mount", image, ".", **there).stderr
        assert "fusefs import" in said and f"cd {folder}" in said
        run_cli("snapshot", "create", folder, "s")
        for words in (
            ("snapshot", "create", ".", "t"),
            ("branch", "create", ".", "t"),
            ("rollback", ".", "s"),
            ("diff", ".", "s"),
            ("export", ".", tmp_path / "out.tar"),
            ("clone", "thesis", "copy"),
        ):
            assert "beneath the mount" in refusal(*words, **there)
        assert "beneath the mount" in run_cli("snapshot", "create", image, "t", **there).stderr
        run_cli("info", ".", **there)
    finally:
        run_cli("unmount", ".", **there)
        os.close(beneath)
    assert run_cli("mount", image, folder, "-o", "nonempty").stderr == ""
    run_cli("unmount", folder)
