"""Where nothing can change, the kernel opens and closes files by itself."""

import errno
import mmap
import os
import subprocess
import sys
from collections import Counter

import pytest

import fusefs
from fusefs.mount.wire.protocol import Opcode
from tests.cli import running
from tests.cli.running import refusal
from tests.mount.mounts import fails_with, need_root

DATA = os.urandom(300_000)
_NOTING = """
from fusefs.cli import main
from fusefs.mount.wire.front import Front
answer = Front.answer
def noting(self):
    with open({log!r}, "ab") as log:
        log.write(self.request[4:5])
    return answer(self)
Front.answer = noting
raise SystemExit(main())
"""


@pytest.fixture
def image(image):
    with fusefs.open(image) as fs:
        (fs.root / "small").mkdir()
        for number in range(20):
            (fs.root / f"small/{number}").write_bytes(DATA[number:5000])
        with (fs.root / "sparse").open("wb") as file:
            file.seek(1 << 20)
            file.write(DATA)
        fs.snapshot("kept")
    return image


@pytest.mark.parametrize("option", ["ro", "snapshot=kept"])
def test_a_small_file_costs_one_request(option, image, mounts, tmp_path, monkeypatch):
    log = tmp_path / "requests"
    with monkeypatch.context() as patch:
        patch.setattr(running, "COMMAND", [sys.executable, "-c", _NOTING.format(log=str(log))])
        folder = mounts.mount(image, "-o", option).path / "small"
    names = os.listdir(folder)
    (folder / names.pop()).read_bytes()
    before = Counter(log.read_bytes())
    for name in names:
        with open(folder / name, "rb", buffering=0) as file:  # A buffer would ask isatty.
            assert file.read() == DATA[int(name) : 5000]
    before[Opcode.RELEASEDIR] += 1  # It comes late, at times.
    assert Counter(log.read_bytes()) - before == {Opcode.READ: 19}


def test_every_use_of_a_descriptor_works(image, mounts, tmp_path):
    path = mounts.mount(image, "-o", "ro").path / ".snapshots/kept/sparse"
    with open(path, "rb") as file, open(tmp_path / "copy", "wb") as copy:
        assert os.lseek(file.fileno(), 0, os.SEEK_DATA) == 1 << 20
        os.fsync(file)
        assert os.sendfile(copy.fileno(), file.fileno(), 1 << 20, 100) == 100
        with mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
            assert mapping[1 << 20 :] == DATA
    with fails_with(errno.EROFS):
        os.open(path, os.O_RDONLY | os.O_TRUNC)


@pytest.mark.parametrize("holding", ["", "kept = mmap.mmap(file, 0, prot=1); os.closerange(3, 9)"])
def test_an_unmount_spares_a_reader_in_another_namespace(holding, image, mounts):
    need_root()
    mounted = mounts.mount(image, "-o", "ro")
    script = f"""
import mmap, os, sys
file = os.open({str(mounted.path / "sparse")!r}, os.O_RDONLY)
{holding}
print(flush=True)
sys.stdin.read()
sys.stdout.buffer.write({"kept[-9:]" if holding else "os.pread(file, 9, (1 << 20) + 299_991)"})
"""
    command = ["unshare", "--mount", sys.executable, "-c", script]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        assert reader.stdout.readline()
        assert "another mount namespace" in refusal("unmount", mounted.path)
        assert reader.communicate()[0] == DATA[-9:]
