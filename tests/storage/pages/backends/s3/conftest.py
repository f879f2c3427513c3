import uuid

import pytest

from tests.storage.pages.backends.s3.gateway import aws_environment, closed_port, inherited_settings
from tests.storage.pages.backends.s3.loopback_store import LoopbackStore
from tests.storage.pages.backends.s3.memory_store import MemoryBucket
from tests.storage.pages.backends.s3.proxy import Proxy
from tests.storage.pages.backends.s3.readers import Gate


@pytest.fixture(autouse=True)
def point_at(monkeypatch):
    """No test sees this machine's AWS settings. Until it asks, the endpoint is a closed port."""

    def point(port, user="writer"):
        for name, value in aws_environment(port, user).items():
            monkeypatch.setenv(name, value)

    for name in inherited_settings():
        monkeypatch.delenv(name)
    with closed_port() as port:
        point(port)
        yield point


@pytest.fixture
def bucket():
    bucket = MemoryBucket()
    yield bucket
    bucket.close()


@pytest.fixture
def proxy(gateway, point_at):
    with Proxy(gateway.port) as proxy:
        point_at(proxy.port)
        yield proxy


@pytest.fixture
def bucket_name(gateway):
    name = f"test-{uuid.uuid4().hex}"
    gateway.client().create_bucket(Bucket=name)
    return name


@pytest.fixture
def url(proxy, bucket_name):
    """A place for an image in a new bucket, reached through the proxy."""
    return f"s3://{bucket_name}/image"


@pytest.fixture
def server(point_at):
    with LoopbackStore() as server:
        point_at(server.port)
        yield server


@pytest.fixture
def gate(server):
    return Gate(server)
