"""`-o follow=`. `server` comes before `mounts`, so that it outlives them."""

import errno
import mmap
import os
import random
import shutil
import signal
import stat
import tempfile

import pytest

from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import snapshots
from fusefs.fs.history.following import changes_of
from fusefs.fs.posix import content, namespace
from fusefs.fs.records import items
from fusefs.fs.records.inode import ROOT
from tests.cli.running import refusal, run_cli
from tests.mount.mounts import fails_with, wait_until
from tests.releases import PROJECT
from tests.storage.pages.backends.s3.readers import MIB, URL, noise, publish

FOLLOW = ("-o", "ro,follow=0.05")


def contents(root):
    found = {}
    for path in root.rglob("*"):
        status = path.lstat()
        data = path.read_bytes() if stat.S_ISREG(status.st_mode) else None
        xattrs = {name: os.getxattr(path, name) for name in os.listxattr(path)}
        facts = status.st_mode, status.st_nlink, status.st_mtime_ns, status.st_size
        found[str(path.relative_to(root))] = data, xattrs, *facts
    return found


def catch_up(writer, reader):
    """Once a new name shows, all that was committed with it must show too."""
    mark = f"mark {os.urandom(4).hex()}"
    assert not (reader.path / mark).exists()
    descriptor = os.open(writer.path / mark, os.O_CREAT | os.O_WRONLY)
    os.fsync(descriptor)
    os.close(descriptor)
    wait_until((reader.path / mark).exists)


def first_byte(mapped):
    """A fault that held the interpreter's lock would keep this process's store from answering."""
    with tempfile.TemporaryFile() as copy:
        os.write(copy.fileno(), mapped)
        return os.pread(copy.fileno(), 1, 0)


def test_every_kind_of_change_reaches_the_kernels_caches(server, mounts):
    publish({name: noise(name, 100_000) for name in ("a", "b", "c", "d/e/f", "g/h", "same")})
    writer, reader = mounts.mount(URL), mounts.mount(URL, *FOLLOW)
    root = writer.path

    def keeping_size_and_time():
        before = (root / "same").stat()
        (root / "same").write_bytes(noise(1, 100_000))
        os.utime(root / "same", ns=(before.st_atime_ns, before.st_mtime_ns))

    run_cli("snapshot", "create", root, "start")
    for change in (
        keeping_size_and_time,
        lambda: os.truncate(root / "a", 5),
        lambda: os.replace(root / "b", root / "c"),
        lambda: os.link(root / "c", root / "d/link"),
        lambda: os.chmod(root / "c", 0o600),
        lambda: os.setxattr(root / "c", "user.note", b"x"),
        lambda: os.rename(root / "d/e", root / "g/e"),
        lambda: (shutil.rmtree(root / "g"), (root / "g").write_text("a file now")),
        lambda: run_cli("compact", root),
        lambda: run_cli("rollback", root, "start", "-y"),
    ):
        contents(reader.path)
        change()
        catch_up(writer, reader)
        assert contents(reader.path) == contents(root)


def test_an_open_file_follows_and_a_deleted_one_stays_as_it_was(server, mounts):
    publish({"log": b"one\n", "mapped": b"a" * 5000, "old": noise(0, MIB)})
    writer, reader = mounts.mount(URL), mounts.mount(URL, *FOLLOW)
    with (
        (reader.path / "log").open("rb", buffering=0) as log,
        (reader.path / "old").open("rb") as old,
        (reader.path / "mapped").open("rb") as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped,
    ):
        assert (log.read(), first_byte(mapped)) == (b"one\n", b"a")
        (writer.path / "log").write_bytes(b"one\ntwo\n")
        (writer.path / "mapped").write_bytes(b"b" * 5000)
        (writer.path / "old").unlink()
        for _ in range(2):
            catch_up(writer, reader)
        assert (log.read(), first_byte(mapped)) == (b"two\n", b"b")
        assert not (reader.path / "old").exists()
        assert old.read() == noise(0, MIB)


def test_snapshots_and_branches_come_and_go(server, mounts):
    publish({"file": b"first"}, passphrase="word")
    secret = {"env": {"FUSEFS_PASSPHRASE": "word"}}
    writer, reader = mounts.mount(URL, **secret), mounts.mount(URL, *FOLLOW, **secret)
    run_cli("snapshot", "create", writer.path, "s")
    run_cli("branch", "create", writer.path, "b")
    alone = mounts.mount(URL, "-o", "ro,follow=0.05,branch=b", **secret)
    catch_up(writer, reader)
    for folder in (reader.path / ".snapshots/s", reader.path / ".branches/b", alone.path):
        assert (folder / "file").read_text() == "first"
    for path in (writer.path / "file", writer.path / ".branches/b/file"):
        path.write_text("later")
    run_cli("snapshot", "delete", writer.path, "s")
    run_cli("snapshot", "create", writer.path, "s")
    catch_up(writer, reader)
    for folder in (".snapshots/s", ".branches/b"):
        assert (reader.path / folder / "file").read_text() == "later"
    assert run_cli("cat", reader.path, "file").stdout == "later"
    wait_until(lambda: (alone.path / "file").read_text() == "later")
    run_cli("branch", "delete", writer.path, "b")
    wait_until(lambda: "deleted" in (alone.info()["follow_failure"] or ""))
    catch_up(writer, reader)
    assert not (reader.path / ".branches/b").exists()


def test_a_reader_waits_out_an_outage_and_says_so(server, mounts):
    publish({"file": b"first"})
    reader = mounts.mount(URL, *FOLLOW, env={"FUSEFS_S3_TIMEOUT_SECONDS": "1"})
    assert (reader.path / "file").read_text() == "first"
    server.refusal = lambda request: (503, "SlowDown")
    wait_until(lambda: "cannot follow the writer for now" in mounts.log_text())
    assert (reader.path / "file").read_text() == "first"
    server.refusal = lambda request: None
    publish({"file": b"later"})
    wait_until(lambda: (reader.path / "file").read_text() == "later")
    wait_until(lambda: reader.info()["follow_failure"] is None)


@pytest.mark.sweep
@pytest.mark.parametrize("cause", ["grace period", "another image", "older state"])
def test_a_reader_that_cannot_follow_refuses_every_path(
    server, mounts, monkeypatch, tmp_path, cause
):
    files = {f"{number}/file": noise(number, 2000) for number in range(1500)}
    publish(files)
    older = dict(server.objects)
    publish({"file": b"first"})
    # With other settings it is as if on another machine, and commands do not wait for it.
    reader = mounts.mount(URL, *FOLLOW, env={"AWS_CONFIG_FILE": str(tmp_path / "absent")})
    assert (reader.path / "file").read_text() == "first"
    os.kill(reader.pid, signal.SIGSTOP)
    try:
        if cause == "grace period":
            monkeypatch.setenv("FUSEFS_S3_GRACE_SECONDS", "0")
            publish({name: data[::-1] for name, data in files.items()})
            run_cli("compact", URL)
        elif cause == "another image":
            run_cli("mkfs", URL, "--force")
        else:
            server.objects.update(older)
    finally:
        os.kill(reader.pid, signal.SIGCONT)
    wait_until(lambda: "can follow its writer no more" in mounts.log_text())
    assert cause in reader.info()["follow_failure"]
    with fails_with(errno.ESTALE):
        (reader.path / "file").read_text()
    run_cli("unmount", reader.path)
    assert not reader.is_mounted()


def test_mistakes_get_one_line(server, tmp_path):
    publish({})
    folder = tmp_path / "folder"
    folder.mkdir()
    assert "add ro" in refusal("mount", URL, folder, "-o", "follow=1", code=2)
    assert "not a time" in refusal("mount", URL, folder, "-o", "ro,follow=0", code=2)
    old = shutil.copy(PROJECT / "tests/samples/format-1/plain.img", tmp_path)
    assert "in the newest format" in refusal("mount", old, folder, *FOLLOW)
    assert "nofront" in refusal("mount", URL, folder, "-o", "ro,follow=1,nofront")


@pytest.mark.parametrize("seed", range(4))
def test_the_changes_found_between_two_states_are_those_of_a_full_comparison(bucket, seed):
    generator, files = random.Random(seed), []
    with FileSystem.create(bucket.open(create=True)) as writer:
        tree = writer.main
        earlier = FileSystem.open(bucket.open(writable=False))
        for round_number in range(25):
            for _ in range(generator.choice((1, 3, 300))):
                if not files or generator.random() < 0.5:
                    files.append(generator.randbytes(20).hex().encode())
                    namespace.create(tree, tree.inode(ROOT), files[-1], stat.S_IFREG, 0, 0)
                elif generator.random() < 0.5:
                    name = files.pop(generator.randrange(len(files)))
                    namespace.unlink(tree, tree.inode(ROOT), name)
                else:
                    inode = namespace.require(tree, tree.inode(ROOT), generator.choice(files))
                    data = generator.randbytes(generator.choice((500, 3000)))
                    content.write(tree, inode, generator.choice((0, 100_000)), data)
            if generator.random() < 0.2:
                snapshots.take(
                    writer, b"%d" % round_number, tree, if_changed=False, automatic=False
                )
            generator.choice((writer.sync, writer.checkpoint))()
            if generator.random() < 0.2:
                list(writer.compact())
            if generator.random() < 0.3:
                continue
            later = FileSystem.open(bucket.open(writable=False))
            (found,) = changes_of(earlier, later, [earlier.main.record])
            differing = set(earlier.main.stored.items()) ^ set(later.main.stored.items())
            keys = [items.split_key(key) for key, _ in differing]
            keys = [key for key in keys if earlier.main.find(key[0])]
            assert set(found.parents) == {number for number, _, _ in keys}
            assert found.deleted == {key[0] for key in keys if not later.main.find(key[0])}
            assert found.names == {(key[0], key[2]) for key in keys if key[1] == items.ENTRY}
            earlier = later
