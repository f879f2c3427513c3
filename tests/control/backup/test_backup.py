"""`fusefs backup`, between images, from a mount, and through a real sshd."""

import os
import random
import shlex
import shutil
import sys

import pytest

import fusefs
from fusefs.cli import main
from fusefs.commands.backup import read_back, take_inventory
from fusefs.commands.command import Access
from fusefs.control import target
from fusefs.control.backup import backing_up
from fusefs.control.backup.destination import LocalDestination
from fusefs.control.backup.remote import split_host
from fusefs.control.images.opening import open_io
from fusefs.fs.records.catalog import Kind
from tests.cli.running import COMMAND, refusal, run_cli
from tests.control.backup import sshd
from tests.model.driver import PASSPHRASE, Options, attempt, open_volume, problems_in
from tests.model.generator import Generator, Scale
from tests.stream.piping import is_encrypted, names_in, save
from tests.stream.streams import looks, new_driver

NOISE = random.Random(0).randbytes(1 << 20)
ODD = "-a b;$(touch no)`x`'\"*\n\udcff:é.img"
REMOTE_FUSEFS = ["--remote-fusefs", shlex.join(COMMAND)]


def run(*words, code=0):
    assert main(list(map(str, words))) == code


def write(image, **files):
    with fusefs.open(image) as volume:
        for name, data in files.items():
            (volume.root / name).unlink() if data is None else (volume.root / name).write_bytes(
                data
            )


def read(image, path):
    return run_cli("cat", image, path, text=False).stdout


def all_of(image):
    with open_volume(open_io(str(image), writable=False)) as volume:
        catalog = volume.batch.catalog
        kinds = Kind.MAIN, Kind.BRANCH, Kind.SNAPSHOT
        records = [record for kind in kinds for record in catalog.records(kind)]
        return {it.key: looks(volume.tree(it.kind, it.name)) for it in records}


@pytest.fixture
def copy(tmp_path):
    yield (path := tmp_path / "copy.img")
    assert not path.exists() or not problems_in(path.read_bytes())


@pytest.fixture
def sizes(monkeypatch):
    """The bytes of each stream that this process has received."""
    found, receive = [], LocalDestination.receive

    def counting(self, keep_secret, records):
        found.append(0)

        def counted():
            for data in records:
                found[-1] += len(data)
                yield data

        return receive(self, keep_secret, counted())

    monkeypatch.setattr(LocalDestination, "receive", counting)
    return found


@pytest.mark.parametrize("seed", range(3))
def test_a_backup_follows_random_work_and_loses_nothing_of_its_own(tmp_path, copy, seed):
    image, driver, seen = tmp_path / "work.img", new_driver(), {}
    generator = Generator(random.Random(seed), driver, Scale(200_000, 600_000, 30, 6))
    for _ in range(4):
        for _ in range(60):
            attempt(driver, generator.operation())
        save(driver, image)
        run("backup", image, copy, "--verify")
        wanted, found = all_of(image), all_of(copy)
        for key, tree in wanted.items():
            assert tree in [it for other, it in found.items() if other.startswith(key)]
        assert all(tree in found.values() for tree in seen.values())
        seen = found


def test_only_the_change_is_sent_whatever_becomes_of_the_snapshots(image, copy, sizes, capsys):
    write(image, large=NOISE, doomed=b"only here")
    run("snapshot", "create", image, "daily")
    run("backup", image, copy)
    assert "a new image" in capsys.readouterr().out
    first = names_in(copy)
    run("backup", image, copy, "--verify")
    assert names_in(copy) == names_in(image) == first and not any(capsys.readouterr())
    run("snapshot", "delete", image, "daily")
    write(image, doomed=None, added=b"new")
    run("snapshot", "create", image, "daily")
    run("backup", image, copy, "--verify")
    assert "another snapshot 'daily', so this one is 'daily.received'" in capsys.readouterr().err
    assert sizes[0] > len(NOISE) and max(sizes[1:]) < 2000
    assert (len(names_in(image)), len(names_in(copy))) == (2, 4)
    assert read(copy, ".snapshots/daily/doomed") == b"only here" and read(copy, "added") == b"new"


def test_work_in_the_backup_stays(image, copy, capsys):
    write(image, file=b"one")
    run("backup", image, copy)
    write(copy, file=b"mine")
    write(image, file=b"two")
    run("backup", image, copy, "--verify")
    assert "main.received" in capsys.readouterr().err
    assert (read(copy, "file"), read(copy, ".branches/main.received/file")) == (b"mine", b"two")


def test_honest_mistakes_are_refused(image, copy, tmp_path, capsys):
    write(image, file=b"work")
    run("mkfs", other := tmp_path / "other.img")
    write(other, file=b"other work")
    run("backup", image, copy)
    (tmp_path / "link").symlink_to(image)
    (tmp_path / "notes").write_text("notes")
    before = all_of(image), all_of(other)
    for words, reason in {
        (copy, image): "swap the two",
        (image, other): "no backup of the source",
        (image, tmp_path / "link"): "the source itself",
        (image, tmp_path / "notes"): "not a fusefs image",
        (image, tmp_path / "no/disk.img"): "folder does not exist",
        (image, tmp_path): "give the backup a name",
        (tmp_path / "typo", tmp_path / "new.img"): "no such image",
        (image, "ftp://host/x"): "no such kind",
    }.items():
        run("backup", *words, code=1)
        assert reason in capsys.readouterr().err
    assert (all_of(image), all_of(other)) == before and not (tmp_path / "new.img").exists()
    run("backup", copy, restored := tmp_path / "restored.img", "--verify")
    assert read(restored, "file") == b"work"
    run("backup", image, shutil.copy(image, tmp_path / "seeded.img"), "--verify")


def test_a_backup_that_began_as_a_copy_of_the_file_keeps_its_snapshots(image, copy, capsys):
    shutil.copy(image, copy)
    for data in (b"one", b"two"):
        write(image, file=data)
        run("backup", image, copy)
    names = names_in(copy)
    run("backup", copy, image, code=1)
    assert "swap the two" in capsys.readouterr().err
    run("snapshot", "delete", image, names[1].decode())  # Now nothing tells which way is right.
    run("backup", copy, image)
    assert names_in(copy) == names and read(copy, b".snapshots/%s/file" % names[0]) == b"one"


def test_a_restored_image_goes_on_backing_up(image, copy, tmp_path, sizes, capsys):
    write(image, large=NOISE)
    run("backup", image, copy)
    run("backup", copy, restored := tmp_path / "restored.img")
    for data in (b"one", b"two"):
        write(restored, file=data)
        run("backup", restored, copy, "--verify")
        assert read(copy, "file") == data and sizes[-1] < 2000
    run("backup", copy, restored, code=1)
    assert "swap the two" in capsys.readouterr().err


def test_a_full_backup_fails_and_goes_on_later(image, copy, sizes, capsys):
    run("mkfs", copy, "--size", "24M")
    rng = random.Random(1)
    for name, size in (("one", 2 << 20), ("two", 25 << 20)):
        write(image, **{name: rng.randbytes(size)})
        run("snapshot", "create", image, name)
    for lap in range(2):
        write(image, lap=b"%d" % lap)
        run("backup", image, copy, code=1)
        assert "copy.img: " in capsys.readouterr().err
    assert names_in(copy) == [b"one"] and len(names_in(image)) == 3
    run("resize", copy, "1G")
    run("backup", image, copy, "--verify")
    assert sizes[-1] < 26 << 20


def test_a_source_that_cannot_be_written_is_not_sent_twice(image, copy, sizes, monkeypatch):
    for command in (backing_up.take_marks, backing_up.drop_marks):
        monkeypatch.setattr(command.needs, "access", Access.READ)
    write(image, large=NOISE)
    for _ in range(2):
        run("backup", image, copy, "--verify")
    write(image, large=None, other=b"")
    run("backup", image, copy, "--verify")
    first, _ = names_in(copy)
    assert sizes[1] < 2000 and not names_in(image)
    assert read(copy, b".snapshots/%s/large" % first) == NOISE


def test_verify_finds_damage_and_a_copy_that_differs(image, copy, capsys, monkeypatch):
    write(image, large=NOISE)
    run("backup", image, copy)
    sound = copy.read_bytes()
    copy.write_bytes(sound.replace(NOISE[5000:5020], bytes(20)))
    run("backup", image, copy)
    run("backup", image, copy, "--verify", code=1)
    assert "copy.img" in capsys.readouterr().err
    copy.write_bytes(sound)
    honest = LocalDestination.read_back

    def after_an_edit(self, uuids):
        with fusefs.open(copy) as volume:
            path = volume.root / "large"
            status = path.stat()
            with path.open("r+b") as file:
                file.write(b"!")
            path.utime(ns=(status.st_atime_ns, status.st_mtime_ns))
        return honest(self, uuids)

    monkeypatch.setattr(LocalDestination, "read_back", after_an_edit)
    run("backup", image, copy, "--verify", code=1)
    assert "differs from the source in the main tree" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(3))
def test_a_trees_digest_does_not_depend_on_the_trees_before_it(image, copy, seed):
    rng = random.Random(seed)
    write(image, large=NOISE[:100_000])
    with fusefs.open(image) as volume:
        for number in range(30):
            with (volume.root / "large").open("r+b") as file:
                size = file.seek(0, os.SEEK_END)
                file.seek(rng.choice([size, size + 5000, rng.randrange(size)]))
                file.write(rng.randbytes(rng.choice([1, 4096, 20_000])))
                if rng.random() < 0.3:
                    file.truncate(rng.randrange(60_000, 200_000))
            volume.snapshot(str(number))
    uuids = [uuid for _, uuid, _ in target.run(str(image), take_inventory())["snapshots"]]
    together = target.run(str(image), read_back(uuids))["snapshots"]
    assert together == [target.run(str(image), read_back([it]))["snapshots"][0] for it in uuids]
    run("backup", image, copy, "--verify")


def test_a_mount_is_backed_up_with_its_open_files_but_not_into_itself(mounted, copy, capsys):
    with open(mounted.path / "log", "wb", buffering=0) as log, open(mounted.path / "gone", "w"):
        os.unlink(mounted.path / "gone")
        for line in (b"one", b"two"):
            log.write(line)
            run("backup", mounted.path, copy, "--verify")
    assert read(copy, "log") == b"onetwo" and len(names_in(mounted.path)) == 1
    run("backup", mounted.image, mounted.path / "inside.img", code=1)
    assert "lies in the image" in capsys.readouterr().err
    (mounted.path / "backups").mkdir()
    run("backup", copy, mounted.path / "backups", code=1)
    assert "it is a folder" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("host:a:b", ("host", "a:b")),
        ("me@[::1]:/a@b", ("me@::1", "/a@b")),
        ("host:s3://bucket/x", ("host", "s3://bucket/x")),
        ("./a:b", None),
        ("s3://bucket/a:b", None),
    ],
)
def test_a_host_is_told_from_a_path(text, parts):
    assert split_host(text) == parts


def test_through_ssh_with_odd_names_and_a_passphrase(tmp_path):
    driver = new_driver(Options(encrypt=True))
    driver.create(b"", os.fsencode(ODD))
    driver.fork(b"", b"@" + os.fsencode(ODD))
    image, secret = save(driver, tmp_path / "vault.img"), {"FUSEFS_PASSPHRASE": PASSPHRASE}
    (home := tmp_path / "home").mkdir()
    with sshd.serving(home) as ssh:
        flags = ["--rsh", ssh, *REMOTE_FUSEFS]
        run_cli("backup", image, f"127.0.0.1:~/{ODD}", "--verify", *flags, env=secret)
        assert not any(run_cli("backup", image, f"127.0.0.1:~/{ODD}", *flags, env=secret).stdout)
        error = refusal("backup", image, "127.0.0.1:~/no/x.img", *flags, env=secret)
        assert "127.0.0.1:~/no/x.img: its folder does not exist" in error
    assert "did not start there" in refusal("backup", image, "127.0.0.1:x", *flags, env=secret)
    assert is_encrypted(home / ODD) and not problems_in((home / ODD).read_bytes())
    inventory = target.run(str(home / ODD), take_inventory(), passphrase=lambda: PASSPHRASE)
    assert inventory["snapshots"][0][0] == os.fsencode(ODD)
    run("mkfs", plain := tmp_path / "plain.img")
    assert "--plaintext" in refusal("backup", image, plain, env=secret)


def test_a_connection_that_breaks_is_a_failure(image, copy, tmp_path):
    write(image, large=NOISE)
    shell = tmp_path / "shell"
    cut = f"{sys.executable} -c 'import os\nfor _ in range(20): os.write(1, os.read(0, 9999))'"
    flags = [image, f"host:{copy}", "--rsh", f"sh {shell}", *REMOTE_FUSEFS]
    shell.write_text(f'{cut} 2>/dev/null | sh -c "$2"')
    assert "connection was lost" in refusal("backup", *flags)
    shell.write_text('echo Welcome; exec sh -c "$2"')
    run_cli("backup", *flags, "--verify")
    assert read(copy, "large") == NOISE
    assert "HOST:PATH" in refusal("backup", image, "--", "-oProxyCommand=false:x")


def test_a_new_policy_prunes_what_a_backup_gathered_only_when_told_to(image, copy, capsys):
    for data in (b"1", b"2", b"3"):
        write(image, a=data)
        run("backup", image, copy)
    run("set", copy, "keep=last:1")
    assert "spared 2 snapshots" in capsys.readouterr().err
    run("set", copy, "keep=last:1", "-y")
    assert "deleted 2 automatic snapshots" in capsys.readouterr().err


def test_a_purge_of_one_is_noticed_after_further_work(image, copy, capsys):
    write(image, key=b"secret")
    run("backup", image, copy)
    write(image, more=b"work")
    run("purge", "--image", image, "key", "-y")
    run("backup", image, copy, code=1)
    assert "run the same purge" in capsys.readouterr().err
    run("purge", "--image", copy, "key", "-y")
    run("backup", image, copy, "--verify")


def test_a_mount_of_an_earlier_state_is_no_source(image, mounts, copy, capsys):
    reader = mounts.mount(image, "-o", "ro")
    write(image, late=b"work")
    run("backup", reader.path, copy, code=1)
    assert "earlier state" in capsys.readouterr().err
    run("backup", image, copy)
    assert read(copy, "late") == b"work"
