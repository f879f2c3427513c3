"""Real mounts on each real store. `url` comes before `mounts`, so that it outlives them."""

import contextlib
import errno
import itertools
import os
import random
import signal

import pytest

from fusefs.cli import main
from scripts.benchmark.source_tree import SourceTree
from tests.cli.running import refusal, run_cli
from tests.mount.mounts import wait_until, write_durably
from tests.storage.pages.backends.s3.documented_reader import read_bucket
from tests.storage.pages.backends.s3.gateway import aws_environment
from tests.storage.pages.backends.s3.proxy import FAULTS

MIB = 1 << 20


def noise(seed, size_bytes):
    return random.Random(seed).randbytes(size_bytes)


def assert_cannot_unmount_cleanly(mounted, cause):
    with pytest.raises(OSError, match=cause):
        mounted.unmount()
    assert not mounted.is_mounted()


@pytest.fixture
def elsewhere(gateway):
    """Settings like another machine's: by this endpoint no local daemon is found."""
    return aws_environment(gateway.port)


def test_untarring_the_standard_library_takes_under_200_requests(proxy, url, mounts, tmp_path):
    source = SourceTree(tmp_path, 1)
    mounted = mounts.mount(url, "--create")
    source.unpack(mounted.path / "tree")
    mounted.unmount()
    assert len(proxy.requests) < 200
    mounted.wait()
    mounted.mount()
    source.verify(mounted.path / "tree")


def test_a_mount_fetches_only_what_it_reads(proxy, url, mounts):
    writer = mounts.mount(url, "--create")
    data = noise(0, 48 * MIB)
    write_durably(writer.path / "large", data)
    writer.unmount()
    proxy.reply_sizes.clear()
    reader = mounts.mount(url, "-o", "ro")
    with (reader.path / "large").open("rb", buffering=0) as file:
        assert os.pread(file.fileno(), 100, 30 * MIB) == data[30 * MIB :][:100]
    assert len(proxy.reply_sizes) < 12
    assert sum(proxy.reply_sizes) < 2 * MIB


def test_a_second_writer_is_told_who_holds_the_image(url, mounts, elsewhere, tmp_path):
    first = mounts.mount(url, "--create")
    (tmp_path / "second").mkdir()
    holder = f"@{os.uname().nodename} (process {first.pid})"
    assert holder in refusal("mount", url, tmp_path / "second", env=elsewhere)
    assert holder in refusal("mkfs", url, "--force", env=elsewhere)
    run_cli("scrub", url, env=elsewhere)
    mounts.mount(url, "-o", "ro", env=elsewhere)
    assert holder in refusal("mount", url, tmp_path / "second", env=elsewhere)
    write_durably(first.path / "file", b"undisturbed")


def test_create_goes_on_where_an_earlier_try_failed(url, mounts, tmp_path):
    refusal("mount", url, tmp_path / "folder", "--create", "--passfile", tmp_path / "absent")
    write_durably(mounts.mount(url, "--create").path / "file", b"made")


def test_a_paused_writer_is_replaced_and_then_damages_nothing(url, mounts, elsewhere):
    brief = {"FUSEFS_S3_LEASE_SECONDS": "1", "FUSEFS_S3_GRACE_SECONDS": "0"}
    paused = mounts.mount(url, "--create", env=brief)
    write_durably(paused.path / "file", noise(0, MIB))
    os.kill(paused.pid, signal.SIGSTOP)
    try:
        wait_until(
            lambda: not run_cli("snapshot", "create", url, "x", env=elsewhere, code=None).returncode
        )
        successor = mounts.mount(url, env=elsewhere)
        assert (successor.path / "file").read_bytes() == noise(0, MIB)
        write_durably(successor.path / "file", noise(1, MIB))
    finally:
        os.kill(paused.pid, signal.SIGCONT)
    with pytest.raises(OSError):
        write_durably(paused.path / "file", noise(2, 10 * MIB))
    with pytest.raises(OSError) as caught:
        (paused.path / "folder").mkdir()
    assert caught.value.errno == errno.EROFS
    assert_cannot_unmount_cleanly(paused, "taken the image over")
    successor.remount()
    assert (successor.path / "file").read_bytes() == noise(1, MIB)


def test_a_writer_killed_at_any_request_loses_nothing_that_was_fsynced(proxy, url, mounts):
    generator, synced = random.Random(0), {}
    mounted = mounts.mount(url, "--create", env={"FUSEFS_S3_GRACE_SECONDS": "0"})
    names = map(str, itertools.count())
    for last_request in ("reset", "lost reply", "reset", "lost reply"):
        countdown = itertools.count(generator.randrange(5, 30), -1)

        def cut_power(request, countdown=countdown, last_request=last_request):
            if (left := next(countdown)) > 0:
                return None
            if left == 0:
                mounted.kill()
            return "reset" if left else last_request

        proxy.fault = cut_power
        with contextlib.suppress(OSError):
            for name in names:
                data = noise(name, generator.choice((10, 5000, 300_000, 2 * MIB)))
                write_durably(mounted.path / name, data)
                synced[name] = data
        assert next(countdown) < 0
        mounted.wait()
        proxy.fault = lambda request: None
        mounted.mount()
        assert {name: (mounted.path / name).read_bytes() for name in synced} == synced
    assert len(synced) > 4


def test_each_reader_keeps_one_state_and_needs_no_write_permission(
    gateway, proxy, bucket_name, url, mounts, elsewhere
):
    gateway.allow(bucket_name, "s3:GetObject")
    writer, readers = mounts.mount(url, "--create", env=elsewhere), []
    proxy.requests.clear()
    for generation in range(3):
        for name in "abc":
            write_durably(writer.path / name, noise(f"{name}{generation}", MIB))
        run_cli("compact", writer.path)
        if generation < 2:
            as_reader = aws_environment(proxy.port, "reader")
            readers.append(mounts.mount(url, "-o", "ro", env=as_reader))
    for generation, reader in enumerate(readers):
        for name in "abc":
            assert (reader.path / name).read_bytes() == noise(f"{name}{generation}", MIB)
    assert {request.method for request in proxy.requests} == {"GET"}


def test_garbage_goes_after_its_grace_period_and_a_late_reader_is_told(
    gateway, bucket_name, url, mounts
):
    writer = mounts.mount(url, "--create")
    for name in "ab":
        write_durably(writer.path / name, noise(name, 12 * MIB))
    writer.unmount()
    # Two of them, since the first one's read-ahead may fetch both files.
    early, late = (mounts.mount(url, "-o", "ro") for _ in range(2))
    writer = mounts.mount(url)
    for name in "ab":
        (writer.path / name).unlink()
    run_cli("compact", writer.path)
    writer.unmount()
    assert (early.path / "a").read_bytes() == noise("a", 12 * MIB)
    writer = mounts.mount(url, env={"FUSEFS_S3_GRACE_SECONDS": "1"})
    listing = gateway.client().list_objects_v2
    wait_until(lambda: not listing(Bucket=bucket_name, Prefix="image/garbage/")["KeyCount"])
    writer.unmount()
    objects = gateway.objects_in(bucket_name)
    assert sum(map(len, objects.values())) < 3 * MIB
    assert read_bucket(objects)[2] <= set(objects)
    with pytest.raises(OSError) as caught:
        (late.path / "b").read_bytes()
    assert caught.value.errno in (errno.ESTALE, errno.EIO)


def test_a_mount_works_through_a_storm_of_faults(proxy, url, mounts):
    faults = itertools.cycle([fault for fault in FAULTS if fault != "stall"])
    spoils = itertools.cycle((False, True, False))
    proxy.fault = lambda request: next(faults) if next(spoils) else None
    mounted = mounts.mount(url, "--create")
    files = {str(size): noise(size, size) for size in (1, 5000, 200_000, 9 * MIB)}
    for name, data in files.items():
        write_durably(mounted.path / name, data)
    assert main(["snapshot", "create", url, "saved"]) == 0
    (mounted.path / "1").unlink()
    mounted.remount()
    saved = mounted.path / ".snapshots/saved"
    assert {path.name: path.read_bytes() for path in saved.iterdir()} == files


@pytest.mark.parametrize("size_bytes", [100, 80 * MIB], ids=["at fsync", "while writing"])
def test_a_long_outage_turns_the_mount_read_only_and_damages_nothing(
    proxy, url, mounts, size_bytes
):
    mounted = mounts.mount(url, "--create", env={"FUSEFS_S3_TIMEOUT_SECONDS": "4"})
    write_durably(mounted.path / "before", noise(0, MIB))
    proxy.fault = lambda request: "throttle"
    with pytest.raises(OSError):
        write_durably(mounted.path / "during", noise(1, size_bytes))
    proxy.fault = lambda request: None
    with pytest.raises(OSError) as caught:
        (mounted.path / "folder").mkdir()
    assert caught.value.errno == errno.EROFS
    assert "503 SlowDown" in mounted.info()["failure"]
    assert_cannot_unmount_cleanly(mounted, "was unavailable")
    mounted.wait()
    mounted.mount()
    assert (mounted.path / "before").read_bytes() == noise(0, MIB)
