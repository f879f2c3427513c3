"""Between calls a reader keeps its caches, and must neither show an old state nor hold a lock."""

import os
import shutil

import fsspec
import psutil
import pytest

import fusefs
from fusefs.library import opening
from fusefs.passphrase import VARIABLE
from fusefs.storage.pages.backends import file as file_backend
from tests.library.programs import run_program


def make(path, data, **options):
    with fusefs.open(path, create=True, **options) as volume:
        (volume.root / "a").write_bytes(data)
    return fsspec.filesystem("fusefs", fo=str(path))


@pytest.fixture
def openings(monkeypatch):
    found, real = [], opening.open
    monkeypatch.setattr(opening, "open", lambda *a, **k: found.append(a) or real(*a, **k))
    return found


def test_many_calls_open_it_once_and_hold_nothing(tmp_path, openings):
    data = os.urandom(6 << 20)  # Enough for a thread to read ahead.
    fs = make(tmp_path / "x.img", data)
    openings.clear()
    for _ in range(3):
        assert fs.cat_file("a", 0, 3 << 20) == data[: 3 << 20]
        assert fs.cat_file("a") == data
        assert fs.ls("/", detail=False) == ["/a"]
        assert not [it for it in psutil.Process().open_files() if it.path.endswith("x.img")]
    assert len(openings) == 1
    with fusefs.open(tmp_path / "x.img") as writer:
        for text in ("1", "2", "3"):
            (writer.root / "a").write_text(text)
            writer.sync()
            assert fs.cat_file("a") == text.encode()


def test_it_holds_its_state_again_while_a_file_is_open(tmp_path):
    fs = make(tmp_path / "x.img", old := os.urandom(1 << 20))
    fs.info("a")
    with fs.open("a") as file, fusefs.open(tmp_path / "x.img") as writer:
        (writer.root / "a").unlink()
        writer.compact()
        assert file.read() == old


def test_a_reader_that_turns_writer_forgets_where_its_folders_were(tmp_path):
    fs = make(tmp_path / "x.img", b"")
    fs.pipe_file("d/f", b"old")
    with fs.open("a"):
        assert fs.cat_file("d/f") == b"old"
        fs.mv("d", "e", recursive=True)
        assert not fs.exists("d/f")


def test_every_commit_shows_even_if_the_hosts_times_stand_still(tmp_path, monkeypatch):
    monkeypatch.setattr(file_backend, "_stamp_of", lambda _: ())
    fs = make(tmp_path / "x.img", b"old")
    assert fs.cat_file("a") == b"old"
    for text, ending in (("1", "os._exit(0)"), ("2", "os._exit(0)"), ("3", "fs.close()")):
        program = f"fs = fusefs.open('x.img'); (fs.root / 'a').write_text('{text}'); fs.sync()"
        run_program(tmp_path, f"{program}; {ending}")
        assert fs.cat_file("a") == text.encode()


@pytest.mark.parametrize("replace", [os.replace, shutil.copyfile])
def test_another_image_in_its_place_is_read(tmp_path, replace):
    fs = make(tmp_path / "x.img", b"old")
    make(tmp_path / "y.img", b"new")
    assert fs.cat_file("a") == b"old"
    replace(tmp_path / "y.img", tmp_path / "x.img")
    assert fs.cat_file("a") == b"new"
    os.unlink(tmp_path / "x.img")
    with pytest.raises(FileNotFoundError):
        fs.cat_file("a")


def test_a_writer_on_another_machine_is_heeded(tmp_path):
    fs = make(tmp_path / "x.img", b"old")
    fs.cat_file("a")
    (tmp_path / ".x.img.fusefs-writer").write_text('{"pid": 1, "host": "elsewhere"}')
    with pytest.raises(fusefs.ImageBusyError, match="elsewhere"):
        fs.cat_file("a")


def test_a_passphrase_that_is_taken_back_opens_nothing(tmp_path, monkeypatch):
    fs = make(tmp_path / "x.img", b"secret", passphrase="word")
    monkeypatch.setenv(VARIABLE, "word")
    assert fs.cat_file("a") == b"secret"
    monkeypatch.delenv(VARIABLE)
    with pytest.raises(fusefs.PassphraseError):
        fs.cat_file("a")


def test_a_child_and_an_exit_handler_read_what_the_program_has_read(tmp_path):
    make(tmp_path / "x.img", b"old")
    program = """
        import atexit, fsspec
        atexit.register(lambda: print(fs.cat_file("a")))  # It runs after the library's own.
        fs = fsspec.filesystem("fusefs", fo="x.img")
        print(fs.cat_file("a"), flush=True)
        if not os.fork():
            fs.pipe_file("a", fs.cat_file("a") + b"er")
            os._exit(0)
        os.wait()
        print(fs.cat_file("a"))
    """
    assert run_program(tmp_path, program).split() == ["b'old'", "b'older'", "b'older'"]
