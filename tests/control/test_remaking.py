"""`mkfs --force` replaces an image whole, or leaves it as it was."""

import io
import os
import tarfile

import pytest

import fusefs
from fusefs.cli import main
from tests.cli.running import run_cli


def archive():
    buffer, member = io.BytesIO(), tarfile.TarInfo("new")
    member.size = 100_000
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        tar.addfile(member, io.BytesIO(os.urandom(member.size)))
    return buffer.getvalue()


def names_in(image):
    assert main(["fsck", str(image)]) == 0
    with fusefs.open(image) as fs:
        return [path.name for path in fs.root.iterdir()]


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_a_failure_leaves_the_old_image_and_a_success_keeps_its_names(tmp_path, link):
    real = given = tmp_path / "real [1].img"
    assert main(["mkfs", str(real)]) == 0
    real.chmod(0o640)
    if link:
        link(real, given := tmp_path / "link.img")
    (tmp_path / "cut.tar").write_bytes(archive()[:50_000])
    before = real.read_bytes(), sorted(os.listdir(tmp_path))
    for options in (["--from", str(tmp_path / "cut.tar")], ["--size", "4K"]):
        assert main(["mkfs", str(given), "--force", *options]) == 1
        assert (real.read_bytes(), sorted(os.listdir(tmp_path))) == before
    run_cli("mkfs", given, "--force", "--from", "-", input=archive(), text=False)
    assert names_in(real) == ["new"] and real.samefile(given)
    assert real.stat().st_mode & 0o777 == 0o640
    assert main(["mkfs", str(real), "--force", "--from", str(tmp_path)]) == 0
    assert names_in(real) == ["cut.tar", *["link.img"] * (link is os.symlink)]


def test_an_open_image_is_not_replaced(image):
    with fusefs.open(image) as fs:
        (fs.root / "file").touch()
        assert main(["mkfs", str(image), "--force"]) == 1
    assert names_in(image) == ["file"]
