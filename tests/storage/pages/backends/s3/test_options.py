import sys

import pytest

from fusefs.storage.errors import ImageError
from fusefs.storage.location import is_remote, open_page_io
from fusefs.storage.pages.backends.s3.options import BucketOptions, parse_url


@pytest.mark.parametrize(
    ("url", "prefix"),
    [
        ("s3://data", ""),
        ("s3://data/", ""),
        ("s3://data/a/b/", "a/b/"),
        ("s3://data/é ?#", "é ?#/"),
    ],
)
def test_a_url_is_a_bucket_and_a_literal_prefix(url, prefix):
    assert is_remote(url)
    assert parse_url(url) == ("data", prefix)


@pytest.mark.parametrize(
    "rest", ["", "/x", "a b/x", "u:p@data/x", "data//x", "data/../x", "data/\n", "data/\udcff"]
)
def test_a_bad_url_is_refused_before_any_request(rest):
    with pytest.raises(ImageError, match=r"bucket's name|the prefix"):
        open_page_io(f"s3://{rest}", writable=False)


def test_settings_come_from_the_environment():
    environment = {"FUSEFS_S3_GRACE_SECONDS": "0", "FUSEFS_S3_CACHE_MIB": ""}
    assert BucketOptions.from_environment(environment) == BucketOptions(grace_seconds=0)


@pytest.mark.parametrize("text", ["0", "-1", "soon", "1.5", "3601", "٣"])
def test_a_bad_setting_is_named_with_its_range(text):
    with pytest.raises(ImageError, match=r"FUSEFS_S3_LEASE_SECONDS .* 1 to 3600"):
        BucketOptions.from_environment({"FUSEFS_S3_LEASE_SECONDS": text})


def test_without_boto3_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(ImageError, match="s3 extra"):
        open_page_io("s3://data/x", writable=False)


def test_any_other_location_is_a_file(tmp_path):
    location = str(tmp_path / "s3:image")
    assert not is_remote(location)
    with pytest.raises(FileNotFoundError):
        open_page_io(location, writable=True)
    open_page_io(location, writable=True, create=True).close()
    assert (tmp_path / "s3:image").exists()
