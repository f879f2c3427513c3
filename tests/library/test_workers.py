"""Volumes, paths and files in other processes."""

import errno
import pickle
import subprocess
import sys

import pytest

import fusefs
from tests.library.images import assert_clean, contents, contents_after_a_kill
from tests.library.programs import run_program
from tests.storage.pages.backends.s3.gateway import aws_environment, inherited_settings
from tests.storage.pages.backends.s3.loopback_store import LoopbackStore

READ_IN_CHILDREN = """
    import random
    DATA = random.Random(0).randbytes(7 << 20)

    def read(volume, path, file):
        assert file.read() == DATA[3 << 20 :]
        assert path.read_bytes() == DATA and path.parent == volume.root
        assert sorted(child.name for child in volume.root.iterdir()) == ["a"]

    if __name__ == "__main__":
        image, passphrase = sys.argv[1], sys.argv[2] or None
        with fusefs.open(image, create=True, passphrase=passphrase) as volume:
            (volume.root / "a").write_bytes(DATA)
        volume = fusefs.open(image, readonly=True, passphrase=passphrase)
        path = volume.root / "a"
        file = path.open("rb")
        file.read(3 << 20)
        if image.startswith("s3:"):  # The children must see what their parent sees.
            with fusefs.open(image) as writer:
                (writer.root / "later").touch()
        os.chdir("/")
        for method in "fork", "spawn":
            context = multiprocessing.get_context(method)
            child = context.Process(target=read, args=(volume, path, file))
            child.start()
            child.join()
            assert child.exitcode == 0
        read(volume, path, file)
"""


@pytest.mark.parametrize("passphrase", ["", "hush"])
def test_children_read_what_the_parent_has_open(tmp_path, passphrase):
    run_program(tmp_path, READ_IN_CHILDREN, "a.img", passphrase)


def test_children_read_a_bucket_in_the_parents_state(tmp_path, monkeypatch):
    for name in inherited_settings():
        monkeypatch.delenv(name)
    with LoopbackStore() as server:
        for name, value in aws_environment(server.port).items():
            monkeypatch.setenv(name, value)
        run_program(tmp_path, READ_IN_CHILDREN, "s3://bucket/image", "")


def test_a_fork_in_the_middle_of_another_threads_read(tmp_path):
    code = """
        class Pages(fusefs.MemoryPageIO):
            def read(self, page, count):
                if threading.current_thread().name == "reader":
                    entered.set()
                    may_go.wait()
                return super().read(page, count)

        pages, entered, may_go = Pages(), threading.Event(), threading.Event()
        with fusefs.open(pages, create=True) as volume:
            (volume.root / "a").write_bytes(bytes(range(256)) * 400)
        path = fusefs.open(pages, readonly=True).root / "a"
        file = path.open("rb")
        threading.Thread(target=file.read, name="reader").start()
        entered.wait()
        if not os.fork():
            try:
                file.read()
            except OSError as error:
                file.close()
                print(error.errno, len(path.read_bytes()), flush=True)
            os._exit(0)
        os.wait()
        may_go.set()
    """
    assert run_program(tmp_path, code) == f"{errno.ESTALE} 102400\n"


def test_an_idle_child_keeps_no_writer_out_and_a_deleted_image_is_still_read(tmp_path, image):
    code = """
        def read():
            return (volume.root / "a").read_text()

        context = multiprocessing.get_context("fork")
        volume = fusefs.open(sys.argv[1], readonly=True)
        with context.Pool(1) as pool:
            pool.apply(int)
            volume.close()
            with fusefs.open(sys.argv[1]) as writer:
                (writer.root / "a").write_text("text")
        volume = fusefs.open(sys.argv[1], readonly=True)
        os.unlink(sys.argv[1])
        with context.Pool(1) as pool:
            print(pool.apply(read))
    """
    assert run_program(tmp_path, code, image) == "text\n"


def test_a_child_leaves_its_parents_transaction_and_files_alone(tmp_path, location):
    code = """
        volume = fusefs.open(sys.argv[1], create=True)
        with volume, volume.transaction(), (volume.root / "log").open("w") as file:
            file.write("once")
            if not os.fork():
                try:
                    file.write("lost in a buffer")
                except OSError as error:
                    print(error.errno, flush=True)
                os._exit(0)
            os.wait()
    """
    assert run_program(tmp_path, code, location) == f"{errno.EBUSY}\n"
    assert contents_after_a_kill(location) == {"log": b"once"}


@pytest.mark.parametrize("method", ["fork", "forkserver"])
def test_a_worker_that_is_terminated_keeps_what_it_did(tmp_path, location, method):
    code = """
        def work(image):
            global volume, log
            volume = fusefs.open(image, create=True)
            (volume.root / "part").write_text("result")
            (volume.root / "part").rename("whole")
            log = (volume.root / "log").open("w")
            print("flushed", file=log, flush=True)

        if __name__ == "__main__":
            with multiprocessing.get_context(sys.argv[2]).Pool(1) as pool:
                pool.apply(work, [sys.argv[1]])
    """
    run_program(tmp_path, code, location, method)
    assert contents_after_a_kill(location) == {"whole": b"result", "log": b"flushed\n"}


def test_a_child_that_imports_the_library_after_fork_is_a_worker(location):
    code = """if True:
        import os, sys
        if not os.fork():
            import fusefs
            volume = fusefs.open(sys.argv[1], create=True)
            (volume.root / "a").write_text("result")
            os._exit(0)
        os.wait()
    """
    subprocess.run([sys.executable, "-c", code, location], check=True, timeout=120)
    assert contents_after_a_kill(location) == {"a": b"result"}


def test_a_worker_that_returns_closes_its_files_after_its_threads(tmp_path, location):
    code = """
        def work():
            global file
            file = (fusefs.open(sys.argv[1], create=True).root / "log").open("w")
            threading.Timer(0.1, file.write, ["late"]).start()

        multiprocessing.get_context("fork").Process(target=work).start()
    """
    run_program(tmp_path, code, location)
    assert contents_after_a_kill(location) == {"log": b"late"}


def test_workers_take_turns_through_fsspec(tmp_path, image):
    code = """
        import fsspec

        def work(number):
            with fsspec.open(f"fusefs://{number}::{sys.argv[1]}", "wt", "gzip") as file:
                file.write(str(number))
            with fsspec.open(f"fusefs://{number}::{sys.argv[1]}", "rt", "gzip") as file:
                return int(file.read())

        with multiprocessing.get_context("fork").Pool(3) as pool:
            assert pool.map(work, range(12), 1) == list(range(12))
    """
    run_program(tmp_path, code, image)
    assert len(contents_after_a_kill(image)) == 12


def test_a_child_that_leaves_the_block_does_not_unmount(tmp_path, image, mounts):
    code = """
        with fusefs.mounted(sys.argv[1]) as folder:
            if not os.fork():
                sys.exit()
            os.wait()
            print(os.path.ismount(folder))
    """
    assert run_program(tmp_path, code, image) == "True\n"


def test_unpickling_never_fails_and_a_changed_file_is_stale(location):
    with fusefs.open(location, create=True) as volume:
        for name in "ab":
            (volume.root / name).write_text("old")
    with fusefs.open(location, readonly=True) as volume:
        pickled = pickle.dumps([volume.root, *((volume.root / n).open("rb") for n in "ab")])
        copy, root = pickle.loads(pickle.dumps((volume, volume.root)))
        with copy:
            assert root == volume.root == copy.root and copy.log(root / "a") == []
        assert root.is_dir()
    with fusefs.open(location) as volume:
        (volume.root / "b").write_text("new")
        root, same, changed = pickle.loads(pickled)
    with same, changed:
        assert same.read() == b"old"
        with pytest.raises(OSError, match="replaced while it was open"):
            changed.read()
    assert contents(root) == {"a": b"old", "b": b"new"}
    del root
    assert_clean(location)
    location.unlink()
    fusefs.open(location, create=True).close()
    with pytest.raises(fusefs.ImageError, match="another image"):
        pickle.loads(pickled)[0].exists()


def test_a_plain_pickle_holds_no_passphrase(location, monkeypatch):
    fusefs.open(location, create=True, passphrase="hush").close()
    with fusefs.open(location, readonly=True, passphrase="hush") as volume:
        with pytest.raises(TypeError, match="passphrase"):
            pickle.dumps(volume)
        monkeypatch.setenv("FUSEFS_PASSPHRASE", "hush")
        pickled = pickle.dumps(volume)
    assert b"hush" not in pickled
    with pickle.loads(pickled) as copy:
        assert copy.root.is_dir()
