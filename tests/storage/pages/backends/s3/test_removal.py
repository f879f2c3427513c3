"""A failed `mkfs` or `receive` takes back what it made, and nothing else."""

import itertools
import random

import pytest

from fusefs.cli import main
from fusefs.control.images.opening import make_image
from fusefs.storage.file_block.header import Settings
from fusefs.storage.location import open_page_io
from tests.cli.running import refusal, run_cli
from tests.storage.pages.backends.s3.memory_store import pages

URL = "s3://data/image"
EARLIER = {
    "image/notes.txt": b"someone's own",
    f"image/data/{7:016x}/{0:016x}": b"a pack whose head was lost",
    "image-2/head": b"a neighbour",
}


def test_mkfs_that_fails_at_any_write_leaves_what_was_there(server):
    for failing in itertools.count():
        server.objects, numbers = dict(EARLIER), itertools.count()
        server.refusal = lambda request, failing=failing, numbers=numbers: (
            request.command == "PUT" and next(numbers) == failing and (403, "QuotaExceeded")
        )
        if main(["mkfs", URL]) == 0:
            break
        assert server.objects == EARLIER, failing
    assert failing > 4
    assert main(["fsck", URL]) == 0


def test_mkfs_that_is_interrupted_at_the_prompt_leaves_nothing(server):
    def passphrase():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        make_image(URL, Settings(), passphrase=passphrase)
    assert server.objects == {}


def test_a_forced_mkfs_that_fails_keeps_the_old_image(server):
    assert main(["mkfs", URL]) == 0
    assert main(["snapshot", "create", URL, "kept"]) == 0
    assert main(["mkfs", URL, "--force", "--size", "1"]) == 1
    assert main(["ls", URL, "/.snapshots/kept"]) == 0
    assert main(["fsck", URL]) == 0


@pytest.mark.sweep
@pytest.mark.parametrize("had_head", [False, True])
def test_a_stream_that_is_cut_short_leaves_what_was_there(server, image, tmp_path, had_head):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/file").write_bytes(random.Random(0).randbytes(3 << 20))
    assert main(["import", str(image), str(tmp_path / "in")]) == 0
    assert main(["snapshot", "create", str(image), "one"]) == 0
    stream = run_cli("send", image, "one", text=False).stdout
    (tmp_path / "cut").write_bytes(stream[:-100])
    server.objects = dict(EARLIER)
    if had_head:
        open_page_io(URL, writable=True, create=True).close()
    before = set(server.objects)
    with open(tmp_path / "cut") as cut:
        refusal("receive", URL, stdin=cut)
    assert {key for key in server.objects if not (had_head and "garbage/" in key)} == before
    run_cli("receive", URL, input=stream, text=False)
    assert main(["fsck", URL]) == 0


def test_an_image_that_another_writer_has_had_since_is_kept(bucket):
    first = bucket.open(create=True)
    before = first.survey()
    first.close()
    second = bucket.open()
    second.resize(100)
    second.write(0, pages(*range(100)))
    second.sync()
    second.close()
    first.remove(before)
    assert bucket.open(writable=False).read(0, 100) == pages(*range(100))
