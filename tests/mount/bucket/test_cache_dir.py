"""`-o cache_dir=` and `fusefs warm`. `gate` comes before `mounts`, so that it outlives them."""

import os
import shutil
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from fusefs.storage.pages.disk_cache import DiskCache
from tests.cli.running import refusal, run_cli
from tests.mount.mounts import need_root, write_durably
from tests.storage.pages.backends.s3.readers import MIB, URL, noise, publish

FILES = {f"{folder}/{name}": noise((folder, name), MIB) for folder in "ab" for name in "123"}


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def reader(gate, mounts, cache):
    def mount(more="", image=URL, **options):
        gate.gets.clear()
        return mounts.mount(image, "-o", f"ro,cache_dir={cache}{more}", **options)

    return mount


def read_all(mounted, names=FILES):
    return {name: (mounted.path / name).read_bytes() for name in names}


def fill(mounted):
    assert read_all(mounted) == FILES
    mounted.unmount()


def chunks_in(cache):
    return sorted(cache.glob("*/??/*"))


def test_a_second_mount_fetches_nothing_and_the_cache_is_private(gate, reader, cache):
    publish(FILES)
    fill(reader())
    fill(reader())
    assert gate.gets == []
    assert not any(stat.S_IMODE(path.stat().st_mode) & 0o077 for path in cache.rglob("*"))


def test_mounts_that_share_a_small_cache_keep_it_within_its_size(reader, cache):
    publish(FILES)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fill, [reader(",cache_dir_size=2M") for _ in range(3)]))
    assert MIB < sum(path.stat().st_size for path in chunks_in(cache)) <= 2 * MIB


def test_a_chunk_that_several_mounts_store_counts_once(cache):
    chunks = {str(number): noise(number, MIB // 4) for number in range(7)}
    disks = [DiskCache(str(cache), 2 * MIB) for _ in range(3)]
    for name, data in chunks.items():
        assert all(disk.store(name, data) for disk in disks)
    assert {name: disks[0].load(name, MIB // 4) for name in chunks} == chunks


def test_an_encrypted_image_leaves_only_ciphertext(gate, reader, cache):
    secret = {"secret name": b"secret" + noise(0, MIB)}
    publish(secret, passphrase="word")
    mounted = reader(env={"FUSEFS_PASSPHRASE": "word"})
    run_cli("warm", mounted.path)
    assert read_all(mounted, secret) == secret
    cached = b"".join(path.read_bytes() for path in chunks_in(cache))
    assert len(cached) > MIB
    assert b"secret" not in cached
    assert secret["secret name"][5000:5032] not in cached


def test_a_damaged_deleted_or_stale_cache_costs_only_time(reader, cache):
    publish(FILES)
    fill(reader())
    chunks = chunks_in(cache)
    for flipped, cut, swapped, folder in zip(*[iter(chunks)] * 4, strict=False):
        swapped.write_bytes(flipped.read_bytes())
        flipped.write_bytes(bytes([flipped.read_bytes()[0] ^ 1]) + flipped.read_bytes()[1:])
        os.truncate(cut, 10)
        folder.unlink()
        folder.mkdir()
    next(cache.glob("*/ledger")).write_bytes(noise(0, 1032))
    fill(reader())
    mounted = reader()
    shutil.rmtree(cache)
    fill(mounted)
    assert chunks_in(cache)
    run_cli("mkfs", URL, "--force")
    others = publish({name: data[::-1] for name, data in FILES.items()})
    assert read_all(reader()) == others


def test_a_chunk_that_the_store_once_gave_wrongly_is_fetched_again(server, reader):
    publish(FILES)
    middle = FILES["a/2"][MIB // 2 :][:100]
    ((key, pack),) = [pair for pair in server.objects.items() if middle in pair[1]]
    server.objects[key] = pack.replace(middle, bytes(100))
    mounted = reader()
    with pytest.raises(OSError):
        read_all(mounted)
    mounted.unmount()
    server.objects[key] = pack
    fill(reader())


def test_scrub_looks_at_the_store_and_not_at_the_cache(server, reader):
    publish(FILES)
    fill(reader())
    middle = FILES["a/2"][MIB // 2 :][:100]
    ((key, pack),) = [pair for pair in server.objects.items() if middle in pair[1]]
    server.objects[key] = pack.replace(middle, bytes(100))
    mounted = reader()
    assert read_all(mounted) == FILES
    assert "a/2" in run_cli("scrub", mounted.path, code=4).stdout
    server.objects[key] = pack


def test_a_full_disk_costs_only_time_and_warm_says_so(reader, cache):
    need_root()
    publish(FILES)
    cache.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1M", "tmpfs", cache], check=True)
    try:
        mounted = reader()
        assert "No space left" in refusal("warm", mounted.path)
        fill(mounted)
    finally:
        subprocess.run(["umount", "-l", cache], check=True)


def test_warm_fetches_a_path_and_no_more(gate, reader, cache):
    publish(FILES | {"z": noise(0, 24 * MIB)})
    mounted = reader()
    assert f"MiB in the cache in {cache}" in run_cli("warm", mounted.path, "a").stdout
    assert gate.asked_bytes() < 15 * MIB
    mounted.unmount()
    warmed = {name: data for name, data in FILES.items() if name.startswith("a/")}
    mounted = reader()
    with gate:
        assert read_all(mounted, warmed) == warmed


@pytest.mark.sweep
@pytest.mark.parametrize("how", ["unmounted", "by the URL of a reader", "through the writer"])
def test_after_warm_a_mount_fetches_nothing(gate, reader, mounts, cache, how):
    if how == "through the writer":
        writer = mounts.mount(URL, "--create", "-o", f"cache_dir={cache}")
        for name, data in FILES.items():
            (writer.path / name).parent.mkdir(exist_ok=True)
            write_durably(writer.path / name, data)
        run_cli("warm", writer.path)
    elif how == "unmounted":
        publish(FILES)
        run_cli("warm", URL, "--cache-dir", cache)
    else:
        publish(FILES)
        reader()
        run_cli("warm", URL)
    fill(reader())
    assert gate.gets == []


def test_a_file_is_cached_until_it_changes(reader, image, cache):
    publish(FILES, image)
    run_cli("warm", image, "--cache-dir", cache)
    count = len(chunks_in(cache))
    fill(reader(image=image))
    assert len(chunks_in(cache)) == count > 20
    others = publish({name: data[::-1] for name, data in FILES.items()}, image)
    assert read_all(reader(image=image)) == others


def test_mistakes_get_one_line(reader, mounts, image, cache, tmp_path):
    publish(FILES)
    assert "add --cache-dir" in refusal("warm", URL)
    small = reader(",cache_dir_size=2M")
    assert "may hold only 2.0 MiB" in refusal("warm", small.path)
    assert "absent" in refusal("warm", small.path, "absent")
    other = ("--cache-dir", tmp_path / "x")
    assert f"with cache_dir={cache}: leave out --cache-dir" in refusal("warm", small.path, *other)
    plain = mounts.mount(URL, "-o", "ro").path
    assert "no cache on disk: mount it again" in refusal("warm", plain)
    assert "no cache on disk: unmount it first" in refusal("warm", plain, *other)
    folder = tmp_path / "folder"
    folder.mkdir()
    assert "lies in the mount" in refusal("mount", URL, folder, "-o", f"cache_dir={folder}/c")
    line = refusal("mount", URL, folder, "-o", f"ro,cache_dir={image}")
    assert "cannot keep a cache" in line
    assert "Not a directory" in line
    assert "add ro" in refusal("mount", image, folder, "-o", f"cache_dir={cache}")
    assert "add cache_dir" in refusal("mount", URL, folder, "-o", "cache_dir_size=1G", code=2)


def test_another_users_folder_is_refused(cache):
    need_root()
    DiskCache(str(cache)).prepare()
    os.chown(next(cache.iterdir()), 4321, 4321)
    with pytest.raises(OSError, match="belongs to another user"):
        DiskCache(str(cache)).prepare()
