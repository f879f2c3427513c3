"""Nothing private is left in the open without a word."""

import stat
import subprocess

import pytest

import fusefs
from tests.cli.running import refusal, run_cli
from tests.mount.mounts import need_root

SECRET = {"FUSEFS_PASSPHRASE": "secret"}


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_new_image_is_private_however_it_is_made(mounts, tmp_path):
    run_cli("mkfs", tmp_path / "made", umask=0)
    mounted = mounts.mount(tmp_path / "mounted", "--create", umask=0)
    run_cli("snapshot", "create", mounted.path, "s")
    stream = run_cli("send", mounted.path, "s", text=False).stdout
    run_cli("receive", tmp_path / "received", input=stream, text=False, umask=0)
    fusefs.open(tmp_path / "opened", create=True).close()
    for name in ("made", "mounted", "received", "opened"):
        assert mode_of(tmp_path / name) == 0o600, name


@pytest.mark.parametrize(("before", "after"), [(0o644, 0o600), (0o660, 0o660)])
def test_a_file_that_was_there_is_shared_at_most_with_its_group(before, after, tmp_path):
    (tmp_path / "image").touch()
    (tmp_path / "image").chmod(before)
    run_cli("mkfs", tmp_path / "image")
    assert mode_of(tmp_path / "image") == after


def test_a_passphrase_for_a_plain_image_draws_a_warning(mounts, tmp_path):
    image, folder = tmp_path / "plain.img", tmp_path / "work"
    assert "not encrypted" in run_cli("mkfs", image, env=SECRET).stderr
    assert "not encrypted" in run_cli("fsck", image, env=SECRET).stderr
    assert "does not exist" in run_cli("ls", image, "--passfile", tmp_path / "typo").stderr
    assert run_cli("ls", image).stderr == ""
    said = run_cli("mount", "--create", image, folder, "-o", f"passfile={tmp_path}/typo").stderr
    try:
        assert "does not exist" in said and "not encrypted" in said
        assert "not encrypted" in run_cli("snapshot", "create", folder, "s", env=SECRET).stderr
    finally:
        run_cli("unmount", folder)


def test_mount_makes_an_encrypted_image_and_refuses_a_plain_one(image, mounts, tmp_path):
    vault = mounts.mount(tmp_path / "vault.img", "--create", "--encrypt", env=SECRET)
    assert vault.info()["encrypted"]
    assert run_cli("snapshot", "create", vault.path, "s", env=SECRET).stderr == ""
    words = ("mount", "--create", "--encrypt")
    assert "not encrypted" in refusal(*words, image, tmp_path / "work", env=SECRET)
    assert "passphrase is needed" in refusal(*words, tmp_path / "new.img", tmp_path / "work")
    assert not (tmp_path / "new.img").exists()


@pytest.mark.parametrize(("kind", "name"), [("snapshot", ".snapshots"), ("branch", ".branches")])
def test_a_mode_on_a_folder_of_trees_lasts_and_keeps_others_out(kind, name, image, mounts):
    need_root()
    mounted = mounts.mount(image, "-o", "allow_other")
    root = mounted.path
    (root / "key").write_text("secret")
    (root / "key").chmod(0o644)
    run_cli(kind, "create", root, "old")
    run_cli("snapshot", "create", root, "early")

    def other_can_read():
        options = {"user": 65534, "group": 65534, "extra_groups": [], "capture_output": True}
        return not subprocess.run(["cat", f"{name}/old/key"], cwd=root, **options).returncode

    assert other_can_read()
    (root / name).chmod(0o700)
    assert not other_can_read()
    run_cli("rollback", root, "early")
    mounted.remount()
    assert not other_can_read()
    assert sorted(mode_of(root / folder) for folder in (".snapshots", ".branches")) == [
        0o555,
        0o700,
    ]
