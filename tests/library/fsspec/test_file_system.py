"""fsspec's own tests of a file system, and how the protocol holds an image."""

import inspect
import pickle
import sys

import fsspec
import pytest
from fsspec.tests import abstract

import fusefs
from tests.library.images import assert_clean, contents, contents_after_a_kill

pytestmark = pytest.mark.filterwarnings("ignore:nothing is copied")


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, volume):
        return fsspec.filesystem("fusefs", fo=volume)

    @pytest.fixture
    def fs_path(self):
        return "/"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


def test_a_url_holds_its_image_only_while_a_file_is_open(location):
    with fsspec.open(f"fusefs://in/a.txt.gz::{location}", "wt", "gzip", create=True) as file:
        file.write("text")
    with fsspec.open(f"fusefs://in/a.txt.gz::{location}", "rt", "gzip") as source:
        with fsspec.open(f"fusefs://out/b.txt::file://{location}", "w") as copy:
            copy.write(source.read())
        assert contents_after_a_kill(location)["out/b.txt"] == b"text"
    with fusefs.open(location) as volume:
        assert (volume.root / "out/b.txt").read_text() == "text"
    assert_clean(location)


def test_a_file_system_can_be_pickled_and_reports_a_held_image(location):
    fs = pickle.loads(pickle.dumps(fsspec.filesystem("fusefs", fo=str(location), create=True)))
    fs.pipe({"a/b": b"0123", "a/c": b""})
    assert fs.cat_file("a/b", -3, -1) == b"12"
    with fusefs.open(location):
        assert fs.exists("a")
        with pytest.raises(fusefs.ImageBusyError):
            fs.touch("d")


def test_a_transaction_is_all_or_nothing(location):
    fs = fsspec.filesystem("fusefs", fo=location, create=True)
    with fs.transaction:
        fs.pipe("a", b"a")
    with pytest.raises(ZeroDivisionError), fs.transaction:
        fs.mv("a", "folder/b")
        fs.pipe("c", bytes(1 // 0))
    assert fs.find("/", withdirs=True) == ["/", "/a"]


def test_removing_and_finding_follow_no_symlink(volume):
    fs = fsspec.filesystem("fusefs", fo=volume)
    fs.pipe({"kept/file": b"x", "doomed/file": b"y"})
    (volume.root / "doomed/loop").symlink_to("/")
    (volume.root / "link").symlink_to("kept")
    assert fs.find("doomed") == ["/doomed/file", "/doomed/loop"]
    fs.rm(["doomed", "link"], recursive=True)
    assert contents(volume.root) == {"kept": None, "kept/file": b"x"}


def test_an_image_may_be_named_from_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fsspec.filesystem("fusefs", fo="~/home.img", create=True).pipe_file("file", b"data")
    with fusefs.open(tmp_path / "home.img") as volume:
        assert (volume.root / "file").read_bytes() == b"data"


def test_a_walk_goes_in_fsspecs_order_and_its_depth_takes_no_stack(image):
    files = fsspec.filesystem("fusefs", fo=str(image))
    files.pipe({"/a/b/f": b"", "/a/c/f": b"", "/g": b"", "/d" * 80 + "/f": b""})
    tops = [step[0] for step in files.walk("/", maxdepth=3, topdown=False)]
    assert tops == ["/a/b", "/a/c", "/a", "/d/d", "/d", "/"]
    seen = []
    for top, folders, _ in files.walk("/"):
        seen.append(top)
        folders[:] = [name for name in folders if name not in "bd"]
    assert seen == ["/", "/a", "/a/c"]
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 70)
    try:
        assert files.find("/d") == ["/d" * 80 + "/f"]
    finally:
        sys.setrecursionlimit(limit)
