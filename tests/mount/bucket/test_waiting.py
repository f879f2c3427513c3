"""Requests that wait for the store. `gate` comes before `mounts`, to outlive them."""

import contextlib
import errno
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from fusefs.storage.file_block.entry import BLOCK_BYTES
from scripts.benchmark.systems.system import drop_from_cache
from tests.cli.running import TIMEOUT_SECONDS, run_cli
from tests.mount.mounts import wait_until, write_durably
from tests.storage.pages.backends.s3.readers import MIB, URL, noise, publish, read_at


@pytest.fixture
def pool():
    with ThreadPoolExecutor(16) as pool:
        yield pool


def mount_with_known_places(gate, mounts, files, *flags, **options):
    """Each file's last block has been read, so only data is left to fetch, and none is on its way.

    A read of less would return while the rest of the block was still being fetched.
    """
    gate.gets.clear()
    mounted = mounts.mount(URL, *flags, **options)
    for name in sorted(files, reverse=True):
        start = len(files[name]) - BLOCK_BYTES
        assert read_at(mounted.path / name, start, BLOCK_BYTES) == files[name][start:]
    return mounted


def test_cold_reads_wait_side_by_side_and_what_is_cached_is_answered(gate, mounts, pool):
    files = publish({f"{number:02}/file": noise(number, 2 * MIB) for number in range(12)})
    root = mount_with_known_places(gate, mounts, files, "-o", "ro").path
    offsets = {name: gate.unfetched_offset(data) for name, data in files.items()}
    with gate:
        reads = {name: pool.submit(read_at, root / name, offsets[name]) for name in files}
        gate.wait_for(12)
        assert os.listdir(root / "03") == ["file"]
        assert not (root / "absent").exists()
        assert read_at(root / "05/file", 2 * MIB - 1) == files["05/file"][-1:]
        assert not any(read.done() for read in reads.values())
    for name, read in reads.items():
        assert read.result() == files[name][offsets[name] :][:4096]


@pytest.mark.sweep(sample=0)
def test_lookups_and_listings_wait_aside_too(gate, mounts, pool):
    names = [noise(number, 100).hex() for number in range(6000)]
    publish({"first": b"1", **{f"many/{name}": noise(name, 1000) for name in names}})
    root = mounts.mount(URL, "-o", "ro").path
    assert (root / "first").read_bytes() == b"1"
    with gate:
        listing = pool.submit(os.listdir, root / "many")
        sizes = [pool.submit(os.path.getsize, root / "many" / name) for name in names[::1000]]
        gate.wait_for(1)
        assert read_at(root / "first", 0) == b"1"
        assert not listing.done()
    assert sorted(listing.result()) == sorted(names)
    assert [size.result() for size in sizes] == [1000] * 6


def test_requests_for_one_range_make_one_fetch(gate, mounts, pool):
    data = publish({"file": noise(0, 2 * MIB)})["file"]
    for number in range(4):
        run_cli("clone", "--image", URL, "/file", f"/{number}")
    copies = {str(number): data for number in range(4)}
    root = mount_with_known_places(gate, mounts, copies, "-o", "ro").path
    offset = gate.unfetched_offset(data)
    with gate:
        reads = [pool.submit(read_at, root / name, offset, 1) for name in copies]
        gate.wait_for(1)
        assert len(os.listdir(root)) == 5
    assert {read.result() for read in reads} == {data[offset : offset + 1]}
    assert len(gate.gets) == len(set(gate.gets)) <= 2


@pytest.mark.sweep
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_caller_that_waits_can_be_interrupted(gate, mounts, number):
    files = publish({"file": noise(0, 2 * MIB)})
    path = mount_with_known_places(gate, mounts, files, "-o", "ro").path / "file"
    offset = gate.unfetched_offset(files["file"])
    program = (
        "import os, signal, sys; signal.signal(2, signal.default_int_handler);"
        f"os.pread(os.open(sys.argv[1], os.O_DIRECT), 4096, {offset})"
    )
    with gate:
        caller = subprocess.Popen([sys.executable, "-c", program, path], stderr=subprocess.DEVNULL)
        wait_until(lambda: gate.has_asked_for(files["file"][offset : offset + 32]))
        caller.send_signal(number)
        assert caller.wait(TIMEOUT_SECONDS / 2) == -number
    assert path.read_bytes() == files["file"]


@pytest.mark.sweep
@pytest.mark.parametrize("change", ["write", "truncation", "rollback", "churn"])
def test_a_read_that_was_set_aside_sees_what_was_acknowledged_since(gate, mounts, pool, change):
    publish({"other": noise(2, 2 * MIB), "file": noise(0, 2 * MIB)})
    run_cli("snapshot", "create", URL, "before")
    files = publish({"file": noise(1, 2 * MIB)})
    mounted = mount_with_known_places(gate, mounts, files)
    path = mounted.path / "file"
    offset = gate.unfetched_offset(files["file"])
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
    with contextlib.closing(open(descriptor, "rb", buffering=0)):
        with gate.holding_only_the_first():
            read = pool.submit(os.pread, descriptor, 4096, offset)
            gate.wait_for(1)
            expected = make_change(mounted, change, offset)
        assert read.result() == expected


def make_change(mounted, change, offset):
    path = mounted.path / "file"
    if change == "write":
        with path.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), b"w" * 4096, offset)
        return b"w" * 4096
    if change == "truncation":
        os.truncate(path, 0)
        return b""
    if change == "rollback":
        run_cli("rollback", mounted.path, "before", "-y")
        return noise(0, 2 * MIB)[offset:][:4096]
    (mounted.path / "other").unlink()
    write_durably(mounted.path / "new", noise(3, 4 * MIB))
    return noise(1, 2 * MIB)[offset:][:4096]


def test_an_outage_fails_only_the_reads_that_need_the_store(server, gate, mounts):
    files = publish({"file": noise(0, 2 * MIB)})
    brief = {"FUSEFS_S3_TIMEOUT_SECONDS": "1"}
    path = mount_with_known_places(gate, mounts, files, "-o", "ro", env=brief).path / "file"
    server.refusal = lambda request: (503, "SlowDown")
    with pytest.raises(OSError) as caught:
        read_at(path, gate.unfetched_offset(files["file"]))
    assert caught.value.errno in (errno.ETIMEDOUT, errno.EIO)
    assert read_at(path, 2 * MIB - 1) == files["file"][-1:]
    server.refusal = lambda request: None
    assert path.read_bytes() == files["file"]


def test_a_file_is_fetched_ahead_in_its_own_order_and_once(gate, mounts):
    data, writer = noise(0, 16 * MIB), mounts.mount(URL, "--create")
    with (writer.path / "file").open("wb", buffering=0) as file:
        for start in reversed(range(0, len(data), 2 * MIB)):
            os.pwrite(file.fileno(), data[start : start + 2 * MIB], start)
            os.fsync(file.fileno())
    writer.unmount()
    path = mounts.mount(URL, "-o", "ro").path / "file"
    gate.gets.clear()
    with path.open("rb") as file:
        assert file.read(3 * MIB // 2) == data[: 3 * MIB // 2]
        wait_until(lambda: gate.asked_bytes() > 4 * MIB)
        assert file.read() == data[3 * MIB // 2 :]
    assert gate.asked_bytes() < 20 * MIB


@pytest.mark.sweep
@pytest.mark.parametrize("in_order", [True, False])
def test_a_folder_is_fetched_ahead_only_if_it_is_read_in_order(gate, mounts, in_order):
    # Each lies far from the next, so that only the folder tells what comes.
    names = [f"{number * 37 % 100:02}" for number in range(100)]
    files = publish({name: noise(name, 200_000) for name in names})
    root = mounts.mount(URL, "-o", "ro").path
    gate.gets.clear()
    for name in sorted(names)[:6] if in_order else sorted(names)[::-17]:
        assert (root / name).read_bytes() == files[name]
    if in_order:
        wait_until(lambda: gate.asked_bytes() > 5 * MIB)
    else:
        assert gate.asked_bytes() < 4 * MIB


def test_a_file_on_a_slow_disk_is_read_the_same_way(gate, mounts, image, pool):
    """The slow disk is a mount of a bucket."""
    files = publish({f"{number}/file": noise(number, 2 * MIB) for number in range(4)}, image)
    publish({"inner.img": image.read_bytes()})
    disk = mounts.mount(URL, "-o", "ro")
    inner = mounts.mount(disk.path / "inner.img", "-o", "ro,slowdisk", check=False)
    for name in files:
        assert read_at(inner.path / name, 2 * MIB - 1) == files[name][-1:]
    with gate:
        reads = {name: pool.submit(read_at, inner.path / name, MIB) for name in files}
        gate.wait_for(3)
        assert os.listdir(inner.path / "0") == ["file"]
    for name, read in reads.items():
        assert read.result() == files[name][MIB:][:4096]
    inner.unmount()
    inner.wait()


def test_a_writer_on_a_slow_disk_reads_what_it_wrote(image, mounts, pool):
    mounted = mounts.mount(image, "-o", "slowdisk,cache=1M")

    def churn(name):
        for round_number in range(6):
            data = noise((name, round_number), 700_000)
            write_durably(mounted.path / name, data)
            drop_from_cache(image)
            assert read_at(mounted.path / name, 0, MIB) == data

    churning = [pool.submit(churn, name) for name in "abcd"]
    run_cli("compact", mounted.path)
    for each in churning:
        each.result()


def test_reads_and_writes_go_on_while_an_fsync_waits_for_the_bucket(server, mounts, pool):
    publish({"old": b"cached"})
    mounted = mounts.mount(URL, "-o", "commit=1000")
    has_begun, may_end = threading.Event(), threading.Event()

    def hold_back_the_head(request):
        if request.command == "PUT" and request.key.endswith("head"):
            has_begun.set()
            may_end.wait(2 * TIMEOUT_SECONDS)

    def work():
        (mounted.path / "later").write_bytes(noise(0, 2 * MIB))
        return read_at(mounted.path / "old", 0)

    server.answer = hold_back_the_head
    syncing = pool.submit(write_durably, mounted.path / "new", b"durable")
    try:
        assert has_begun.wait(TIMEOUT_SECONDS)
        assert pool.submit(work).result(TIMEOUT_SECONDS) == b"cached"
        assert not syncing.done()
    finally:
        may_end.set()
    syncing.result()
    assert run_cli("cat", URL, "new").stdout == "durable"
    mounted.remount()
    assert (mounted.path / "later").read_bytes() == noise(0, 2 * MIB)
