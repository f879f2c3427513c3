"""Stores differ in how they write an ETag, and in how they want it back."""

from contextlib import closing

import pytest

from fusefs.storage.errors import ImageError
from fusefs.storage.pages.backends.s3.bucket import Bucket
from fusefs.storage.pages.backends.s3.hold import Hold, read_head

QUOTED, BARE, WEAK = '"{}"', "{}", 'W/"{}"'


@pytest.fixture
def store(server):
    with closing(Bucket("bucket", "image/", 5)) as store:
        yield store


@pytest.mark.parametrize(
    ("given", "wanted", "other_forms"),
    [
        (QUOTED, QUOTED, 400),
        (QUOTED, QUOTED, 200),
        (QUOTED, BARE, 412),
        (BARE, BARE, 400),
        (WEAK, QUOTED, 400),
        (WEAK, WEAK, 412),
    ],
)
def test_a_hold_is_taken_and_its_loser_is_fenced_off(server, store, given, wanted, other_forms):
    server.etag_form, server.condition_form, server.other_forms = given, wanted, other_forms
    first = Hold(store, read_head(store), 60)
    second = Hold(store, read_head(store), 60)
    with pytest.raises(ImageError, match="taken the image over"):
        first.end_with_renewal()
    second.end_with_renewal()
    assert read_head(store).head.writer == second.writer


@pytest.mark.parametrize(("status", "complaint"), [(400, "400 InvalidArgument"), (200, "ignores")])
def test_a_store_that_knows_no_form_is_refused(server, store, status, complaint):
    server.condition_form, server.other_forms = "<{}>", status
    with pytest.raises(ImageError, match=complaint):
        Hold(store, read_head(store), 60)
    assert not server.objects
