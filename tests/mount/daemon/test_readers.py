"""Read-only mounts of a file, beside its writer."""

import json
import os

import pytest

import fusefs
from fusefs.cli import main
from tests.mount.mounts import wait_until, write_durably
from tests.releases import PROJECT

MIB = 1 << 20


def test_a_mount_keeps_its_state_and_commands_pass_it_by(image, mounts, capsys):
    def run(*words):
        capsys.readouterr()
        assert main(list(map(str, words))) == 0
        return capsys.readouterr()

    old = os.urandom(2 * MIB)
    with fusefs.open(image) as volume:
        (volume.root / "a").write_bytes(old)
    reader = mounts.mount(image, "-o", "ro")
    assert json.loads(run("info", image, "--json").out)["pid"] == reader.pid
    assert "mounted again" in run("snapshot", "create", image, "later").err
    assert "later" in run("snapshot", "list", image).out
    run("snapshot", "delete", image, "later")

    writer = mounts.mount(image)
    for _ in range(3):
        write_durably(writer.path / "a", new := os.urandom(2 * MIB))
    assert "close them" in run("compact", image).err
    with fusefs.open(image, readonly=True) as volume:
        assert (volume.root / "a").read_bytes() == new
    assert writer.info()["reader_bytes"] >= len(old)
    assert (reader.path / "a").read_bytes() == old
    reader.kill()
    wait_until(lambda: writer.info()["reader_bytes"] == 0)


@pytest.mark.parametrize("disk", ["noslowdisk", "slowdisk"])
def test_a_follower_moves_on_and_lets_its_old_states_go(image, mounts, disk):
    reader = mounts.mount(image, "-o", f"ro,follow=0.02,{disk}")
    with fusefs.open(image) as volume:

        def publish(name, data):
            (volume.root / name).write_bytes(data)
            volume.sync()
            path = reader.path / name
            wait_until(lambda: path.exists() and path.read_bytes() == data)

        publish("gone", gone := os.urandom(3 * MIB))
        with open(reader.path / "gone", "rb") as still_open:
            os.posix_fadvise(still_open.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            (volume.root / "gone").unlink()
            for size_bytes in (10, 20, 5000, MIB, 30):
                publish("a", os.urandom(size_bytes))
                if size_bytes > 100:
                    volume.compact()
            assert os.listdir(reader.path) == ["a"]
            assert still_open.read() == gone
        wait_until(lambda: publish("a", os.urandom(9)) or volume.info()["reader_bytes"] < MIB)
    assert reader.info()["follow_failure"] is None


def test_an_upgrade_lets_readers_in_beside_a_running_mount(tmp_path, mounts):
    image = tmp_path / "old.img"
    image.write_bytes((PROJECT / "tests/samples/format-1/plain.img").read_bytes())
    writer = mounts.mount(image)
    write_durably(writer.path / "new", b"new")
    with pytest.raises(fusefs.ImageBusyError, match=r"mounted at .* `fusefs upgrade`"):
        fusefs.open(image, readonly=True)
    assert main(["upgrade", str(image)]) == 0
    with fusefs.open(image, readonly=True) as volume:
        assert (volume.root / "new").read_bytes() == b"new"


def test_a_follower_may_cover_the_folder_of_its_image(mounts, tmp_path):
    (folder := tmp_path / "data").mkdir()
    with fusefs.open(folder / "x.img", create=True) as volume:
        volume.sync()
        reader = mounts.mount(folder / "x.img", "-o", "ro,follow=0.02", path=folder)
        (volume.root / "later").write_text("text")
        volume.sync()
        wait_until(lambda: os.listdir(folder) == ["later"])
        reader.unmount()
