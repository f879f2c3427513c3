"""fsspec's calls lose nothing, and pass over nothing in silence."""

import errno
import itertools
import random
from contextlib import closing, suppress

import fsspec
import pytest

import fusefs
from fusefs.library import calls
from fusefs.storage.pages.backends.file import FilePageIO
from tests.library.images import contents, contents_after_a_kill

FILES = {"/d/a.csv": b"a", "/d/sub/b.csv": b"b", "/e/a.csv": b"e"}


class Abort(Exception):
    pass


@pytest.fixture
def fs(volume):
    files = fsspec.filesystem("fusefs", fo=volume)
    files.pipe(FILES)
    return files


def held(fs):
    return fs.cat(fs.find("/"))


def test_no_move_loses_a_file_or_a_symlink(fs, volume):
    fs.mv("/e/a.csv", "/e/c.csv")
    (volume.root / "d/link").symlink_to("/e")
    (volume.root / "alias").symlink_to("d")
    sources = ["/d", "/d/", "/d/*", "/d/*.csv", "/d/**", "/**/*.csv", "/alias/*", "/*", "/"]
    sources += ["/d/a.csv/", ["/d"], ["/d", "/e"], ["/d/a.csv", "/d/sub/b.csv"], ["/d", "/d/sub"]]
    targets = [
        "/d",
        "/d/",
        "/d/old",
        "/d/sub/",
        "/new",
        "/new/",
        "/",
        "/alias/",
        "/e",
        ["/x", "/y"],
    ]

    def found():
        paths = [path for path in volume.root.rglob("*") if path.is_symlink() or path.is_file()]
        return sorted(str(p.readlink()) if p.is_symlink() else p.read_text() for p in paths)

    before = found()
    cases = list(itertools.product(sources, targets, [False, True], [None, 1]))
    for case in random.Random(0).sample(cases, 150):
        with suppress(Abort), volume.transaction():
            with suppress(OSError, ValueError):
                fs.mv(*case)
            assert found() == before, case
            raise Abort


@pytest.mark.parametrize(
    ("arguments", "moved"),
    [
        (("/d/", "/d", True), {}),
        (("/d/*.csv", "/d/"), {}),
        (("/d/*.csv", "/n"), {"/d/a.csv": "/n/a.csv"}),
        (("/d/s*", "/n", True), {"/d/sub/b.csv": "/n/sub/b.csv"}),
        (("/d/sub/", "/e", True), {"/d/sub/b.csv": "/e/b.csv"}),
        (("/d", "/n", True, 1), {"/d/a.csv": "/n/a.csv"}),
        (("/d/**/*.csv", "/n"), {"/d/a.csv": "/n/a.csv", "/d/sub/b.csv": "/n/sub/b.csv"}),
        ((["/d/sub", "/e"], "/n"), {"/d/sub/b.csv": "/n/sub/b.csv", "/e/a.csv": "/n/e/a.csv"}),
        ((["/d/a.csv", "/e/a.csv"], ["/x", "/y"]), {"/d/a.csv": "/x", "/e/a.csv": "/y"}),
    ],
)
def test_a_move_puts_each_file_where_it_was_meant(fs, arguments, moved):
    fs.mv(*arguments)
    assert held(fs) == {moved.get(name, name): data for name, data in FILES.items()}


def test_a_move_reaches_another_branch(fs, volume):
    branch = volume.branch("fork")
    fs.mv("/d/*", "/.branches/fork/n", recursive=True)
    assert contents(branch / "n") == {"a.csv": b"a", "sub": None, "sub/b.csv": b"b"}
    assert held(fs) == {"/e/a.csv": b"e"}


@pytest.mark.parametrize("method", ["mv", "copy"])
@pytest.mark.parametrize(
    ("sources", "targets"),
    [
        (["/d/a.csv", "/e/a.csv"], "/n/"),
        (["/d/a.csv", "/e/a.csv"], ["/e/a.csv", "/d/a.csv"]),
        (["/d/a.csv", "/e/a.csv"], ["/x"]),
        (["/d/a.csv", "/missing"], "/n/"),
        (["/d/a.csv", "/missing"], ["/x", "/y"]),
    ],
)
def test_what_cannot_be_done_whole_changes_nothing(fs, method, sources, targets):
    with pytest.raises((OSError, ValueError)):
        getattr(fs, method)(sources, targets, recursive=True)
    assert held(fs) == FILES


def test_a_symlink_does_not_replace_its_own_file(fs, volume):
    (volume.root / "link").symlink_to("d/a.csv")
    with pytest.raises(OSError, match="points to"):
        fs.mv("/link", "/d/a.csv")
    assert fs.cat("/d/a.csv") == b"a"


def test_a_name_that_exists_is_no_pattern(fs):
    fs.pipe({"/n1": b"plain", "/n[1]": b"brackets"})
    fs.copy("/n[1]", "/copy")
    assert fs.cat("/n[1]") == fs.cat("/copy") == b"brackets"
    fs.rm("/n[1]")
    assert held(fs) == FILES | {"/n1": b"plain", "/copy": b"brackets"}


def test_removing_to_a_depth_follows_no_symlink_and_is_whole(fs, volume):
    (volume.root / "link").symlink_to("e")
    fs.rm("/link", recursive=True, maxdepth=1)
    with pytest.raises(OSError, match="not empty"):
        fs.rm("/d", recursive=True, maxdepth=1)
    assert held(fs) == FILES


def test_a_symlink_to_a_folder_never_becomes_an_empty_folder(fs, volume, tmp_path):
    (volume.root / "d/latest").symlink_to("sub")
    fs.copy("/d", "/copy", recursive=True)
    fs.get("/d", tmp_path / "out", recursive=True)
    fs.put(tmp_path / "out", "/back", recursive=True)
    for root in (volume.root / "copy", tmp_path / "out", volume.root / "back"):
        assert str((root / "latest").readlink()) == "sub"
        assert (root / "latest/b.csv").read_text() == "b"
    (volume.root / "d/away").symlink_to("/e")
    with pytest.raises(OSError, match="not being copied"):
        fs.get("/d", tmp_path / "refused", recursive=True)
    assert not (tmp_path / "refused").exists()


def test_copying_a_folder_without_recursion_warns(fs):
    with pytest.warns(UserWarning, match="recursive=True"):
        fs.copy("/d", "/n")


def test_the_image_is_neither_overwritten_nor_put_into_itself(fs, location):
    for call in (fs.get, fs.get_file):
        with pytest.raises(OSError, match="image itself"):
            call("/d/a.csv", str(location))
    with pytest.raises(OSError, match="image itself"):
        fs.put(location.parent, "/n", recursive=True)
    assert held(fs) == FILES


SEARCHES = [
    lambda fs, _: list(fs.walk("/")),
    lambda fs, _: list(fs.walk("/", on_error="raise")),
    lambda fs, _: fs.find("/"),
    lambda fs, _: fs.du("/"),
    lambda fs, _: fs.glob("/**"),
    lambda fs, _: list(fs.get_mapper("/")),
    lambda fs, out: fs.get("/", out, recursive=True),
]


@pytest.mark.parametrize("search", SEARCHES)
def test_damage_deep_down_and_a_held_image_are_raised(fs, tmp_path, monkeypatch, search):
    def list_folder(session, path, original=calls.list_folder):
        if path == b"/d/sub":
            raise fusefs.DamageError("planted")
        return original(session, path)

    monkeypatch.setattr(calls, "list_folder", list_folder)
    with pytest.raises(fusefs.DamageError):
        search(fs, tmp_path / "out")
    fusefs.open(held := tmp_path / "held.img", create=True).close()
    with closing(FilePageIO(held)), pytest.raises(fusefs.ImageBusyError):
        search(fsspec.filesystem("fusefs", fo=held), tmp_path / "out")
    assert len(list(fs.walk("/", on_error="omit"))) == 3
    assert list(fs.walk("/missing")) == []


@pytest.mark.parametrize("option", [{"password": "x"}, {"read_only": True}, {"file": {"size": 1}}])
def test_an_unknown_option_is_refused(location, option):
    with pytest.raises(TypeError, match="is not an option"):
        fsspec.open(f"fusefs://a::{location}", "w", create=True, **option)
    assert not location.exists()


def test_options_hold_for_an_open_volume_too(fs, volume):
    with pytest.raises(fusefs.PassphraseError):
        fsspec.filesystem("fusefs", fo=volume, passphrase="x")
    reader = fsspec.filesystem("fusefs", fo=volume, readonly=True)
    for change in (
        lambda: reader.pipe("/n", b""),
        lambda: reader.mkdir("/n"),
        lambda: reader.mv("/d", "/n"),
        lambda: reader.rm("/d", recursive=True),
        lambda: reader.get_mapper("/d").pop("a.csv"),
        reader.get_mapper("/d").clear,
    ):
        with pytest.raises(OSError) as caught:
            change()
        assert caught.value.errno == errno.EROFS
    assert held(reader) == FILES


def test_the_passphrase_is_left_out_as_a_password_is(location):
    fs = fsspec.filesystem("fusefs", fo=str(location), passphrase="hush")
    assert "hush" in fs.to_json()
    assert "hush" not in fs.to_json(include_password=False)


def test_a_bad_argument_costs_no_contents(fs):
    with pytest.raises(TypeError):
        fs.pipe("/d/a.csv", "text")
    with pytest.raises(ValueError, match="overwrite"):
        fs.pipe_file("/d/a.csv", b"more", mode="append")
    assert held(fs) == FILES


def test_a_range_is_a_slice(fs):
    fs.pipe("/n", b"0123")
    for start, end in itertools.product([None, *range(-6, 7)], repeat=2):
        assert fs.cat_file("/n", start, end) == b"0123"[start:end]


def test_text_in_an_open_file_is_synced(fs, volume, location):
    with fs.open("/log", "w") as file:
        file.write("text")
        volume.sync()
        assert contents_after_a_kill(location)["log"] == b"text"


@pytest.mark.filterwarnings("ignore:a file was dropped")  # As the compressor does.
def test_a_compressed_file_that_does_not_fit_raises(location):
    rng = random.Random(0)
    with fusefs.open(location, create=True, size="4M") as volume:
        file = fsspec.filesystem("fusefs", fo=volume).open("/a.gz", "wb", compression="gzip")
        with (volume.root / "filler").open("wb", 0) as filler, pytest.raises(OSError):
            while True:
                filler.write(rng.randbytes(4096))
        with pytest.raises(OSError, match="No space"), file:
            file.write(rng.randbytes(50_000))
        (volume.root / "filler").unlink()
