"""Mounts of images in a bucket use the stores that the backend's own tests use."""

from tests.storage.pages.backends.s3.conftest import (  # noqa: F401
    bucket,
    bucket_name,
    gate,
    point_at,
    proxy,
    server,
    url,
)
