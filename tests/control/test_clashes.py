"""An import lets other work go on, and still lands whole when that work gets in its way."""

import io
import os
import tarfile
import threading

import pytest

from fusefs.commands.context import Context
from fusefs.commands.users import Mount
from fusefs.fs.file_system import FileSystem
from fusefs.jobs import finish
from fusefs.storage.pages.backends.memory import MemoryPageIO
from tests.commands.running import named
from tests.model.driver import Data, Driver, problems_of
from tests.mount.mounts import run_cli

NAMES = [f"{number:04}" for number in range(1000)]


@pytest.fixture
def archive(tmp_path):
    with tarfile.open(tmp_path / "in.tar.gz", "w:gz") as made:
        for name in NAMES:
            member = tarfile.TarInfo(name)
            member.size = 4
            made.addfile(member, io.BytesIO(name.encode()))
    return tmp_path / "in.tar.gz"


@pytest.mark.parametrize(("name", "clashes"), [(b"beside", False), (b"0999", True)])
def test_only_a_clash_makes_an_import_run_again(archive, name, clashes):
    arguments = {"path": b"/", "from_mount_point": False, "label": b"in", "image": None}
    with FileSystem.create(MemoryPageIO()) as fs, open(archive, "rb") as file:
        driver, context = Driver(fs), Context(fs, Mount(), [file.fileno()])
        steps = named("import_tree", arguments | {"uid": 0, "gid": 0}).steps(context)
        next(steps)
        assert fs.main.files == 1
        driver.create(b"", name)
        driver.write(b"", name, 0, Data("text", 3))
        numbers = fs.batch.catalog.next_number
        assert finish(steps) == {"warnings": []}
        assert (fs.batch.catalog.next_number - numbers) // len(NAMES) == clashes
        assert fs.main.files == 1 + len({name.decode(), *NAMES})
        assert fs.main.inode(driver.inode(b"", b"0999")[1].number).inline == b"0999"
        assert not problems_of(fs)


@pytest.mark.sweep(sample=0)
def test_imports_and_clones_lose_nothing_that_is_written_beside_them(mounted, archive):
    root, is_done, written = mounted.path, threading.Event(), []

    def write():
        with open(root / "log", "ab", buffering=0) as log:
            while not is_done.is_set():
                written.append(f"beside {len(written)}")
                (root / written[-1]).write_text(written[-1])
                log.write(b"x")

    writer = threading.Thread(target=write)
    writer.start()
    try:
        for folder in ("/", "/", "/in"):
            run_cli("import", root, archive, folder)
        run_cli("clone", root / "in", root / "copy")
    finally:
        is_done.set()
        writer.join()
    assert set(os.listdir(root)) == {*NAMES, *written, "log", "in", "copy"}
    assert all((root / name).read_text() == name for name in [*NAMES, *written])
    assert sorted(os.listdir(root / "copy")) == NAMES
    assert (root / "log").stat().st_size == len(written)
