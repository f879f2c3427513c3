"""Caps, a full host, and giving space back."""

import os
import subprocess

import pytest

from tests.cli.running import refusal, run_cli
from tests.mount.helpers import MIB, fill
from tests.mount.mounts import need_root, wait_until, write_durably


def available_bytes(path):
    status = os.statvfs(path)
    return status.f_bavail * status.f_frsize


def check_filling(mounted):
    promised_bytes = available_bytes(mounted.path)
    accepted = fill(mounted.path / "first", 1)
    assert len(accepted) > 50 * MIB
    assert abs(promised_bytes - len(accepted)) < 4 * MIB
    assert available_bytes(mounted.path) < 2 * MIB
    mounted.remount()
    assert (mounted.path / "first").read_bytes() == accepted
    (mounted.path / "first").unlink()
    assert len(fill(mounted.path / "second", 2)) > 50 * MIB


def test_a_cap_refuses_writes_loses_nothing_and_can_be_moved(tmp_path, mounts):
    image = tmp_path / "capped.img"
    run_cli("mkfs", image, "--size", "64M")
    mounted = mounts.mount(image)
    check_filling(mounted)
    assert image.stat().st_size <= 64 * MIB
    refusal("resize", image, "16M")
    run_cli("resize", mounted.path, "80M")
    kept = fill(mounted.path / "third", 3)
    assert len(kept) > 12 * MIB
    (mounted.path / "second").unlink()
    run_cli("resize", image, "32M")
    assert image.stat().st_size <= 32 * MIB
    assert os.statvfs(mounted.path).f_blocks * 4096 <= 32 * MIB
    mounted.remount()
    assert (mounted.path / "third").read_bytes() == kept


@pytest.fixture
def small_host(tmp_path, request):
    need_root()
    kind = getattr(request, "param", "tmpfs")
    host = tmp_path / "host"
    host.mkdir()
    subprocess.run(["mount", "-t", kind, "-o", "size=64M", kind, host], check=True)
    yield host
    subprocess.run(["umount", "--lazy", host], check=True)


def test_a_full_host_refuses_writes_and_loses_nothing(small_host, mounts):
    check_filling(mounts.mount(small_host / "image", "--create"))


def test_compact_shrinks_a_mounted_image_with_snapshots(mounted):
    kept = os.urandom(4 * MIB)
    (mounted.path / "dropped").write_bytes(os.urandom(20 * MIB))
    (mounted.path / "kept").write_bytes(kept)
    run_cli("snapshot", "create", mounted.path, "both")
    (mounted.path / "dropped").unlink()
    run_cli("snapshot", "create", mounted.path, "one")
    run_cli("snapshot", "delete", mounted.path, "both")
    run_cli("compact", mounted.path)
    assert mounted.image.stat().st_size <= 1.1 * len(kept) + 2 * MIB
    assert (mounted.path / ".snapshots/one/kept").read_bytes() == kept


@pytest.mark.both_ways
def test_deleted_space_is_usable_before_the_kernel_forgets_the_file(tmp_path, mounts):
    image = tmp_path / "capped.img"
    run_cli("mkfs", image, "--size", "8M")
    root = mounts.mount(image).path
    accepted_bytes = len(fill(root / "first", 1))
    held = os.open(root / "first", os.O_PATH)
    try:
        (root / "first").unlink()
        assert len(fill(root / "second", 2)) > accepted_bytes - MIB
    finally:
        os.close(held)


def test_a_full_image_can_be_compared_and_rolled_back(tmp_path, mounts):
    image = tmp_path / "capped.img"
    run_cli("mkfs", image, "--size", "8M")
    root = mounts.mount(image).path
    run_cli("snapshot", "create", root, "empty")
    for index in range(600):
        os.mknod(root / str(index))
    fill(root / "big", 1)
    assert len(run_cli("diff", root, "empty").stdout.splitlines()) == 601
    kept_as = run_cli("rollback", root, "empty").stdout.strip()
    run_cli("snapshot", "delete", root, kept_as)
    assert len(fill(root / "big", 2)) > 5 * MIB


def test_freed_space_returns_to_the_host_by_itself(image, mounts):
    root = mounts.mount(image, "-o", "commit=0.05").path
    write_durably(root / "dropped", os.urandom(20 * MIB))
    write_durably(root / "kept", b"kept" * MIB)
    (root / "dropped").unlink()
    wait_until(lambda: image.stat().st_blocks * 512 < 4 * MIB)


def test_an_image_works_on_a_host_without_fallocate(mounted, mounts):
    """A fusefs mount is such a host."""
    image, kept = mounted.path / "inner.img", os.urandom(2 * MIB)
    inner = mounts.mount(image, "--create", check=False)
    write_durably(inner.path / "dropped", os.urandom(10 * MIB))
    write_durably(inner.path / "kept", kept)
    (inner.path / "dropped").unlink()
    run_cli("compact", inner.path)
    assert image.stat().st_size <= 1.1 * len(kept) + 2 * MIB
    inner.remount()
    assert (inner.path / "kept").read_bytes() == kept
    inner.unmount()
    inner.wait()
    run_cli("fsck", image)


@pytest.mark.sweep
@pytest.mark.parametrize("flags", [["--dedup"], ["--dedup", "--compress", "none", "--encrypt"]])
def test_a_second_copy_takes_little_space_with_dedup(flags, tmp_path, mounts):
    image, secret = tmp_path / "dedup.img", {"FUSEFS_PASSPHRASE": "secret"}
    run_cli("mkfs", image, *flags, env=secret)
    root, data = mounts.mount(image, env=secret).path, os.urandom(8 * MIB)
    for name in ("one", "two"):
        (root / name).write_bytes(data)
    (root / "one").unlink()
    (root / "three").write_bytes(data)
    run_cli("compact", root)
    assert image.stat().st_size < 1.3 * len(data)


@pytest.mark.parametrize("small_host", ["ramfs"], indirect=True)
def test_a_host_that_reports_no_size_is_not_taken_for_full(small_host, mounts):
    mounted, data = mounts.mount(small_host / "image", "--create"), os.urandom(4 * MIB)
    (mounted.path / "file").write_bytes(data)
    mounted.remount()
    assert (mounted.path / "file").read_bytes() == data
