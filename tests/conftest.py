"""Fixtures for tests that run the command or mount an image."""

import gc
import os

import pytest

from tests import releases, sampling

STORES = [
    pytest.param(name, marks=[pytest.mark.real_store, pytest.mark.xdist_group(name)])
    for name in ("ceph", "seaweedfs")
]


def pytest_addoption(parser):
    parser.addoption("--sample", action="store_true", help="run only a sample of each long sweep")


def _is_sampling(config):
    """A test that is named is run whole."""
    return config.getoption("sample") and not any("::" in word for word in config.args)


def pytest_sessionstart(session):
    if _is_sampling(session.config):
        for name, seeds in sampling.FEWER_SEEDS.items():
            os.environ.setdefault(name, seeds)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since tests also wait for timers, the disk and other processes."""
    return (os.cpu_count() or 1) + 1


def pytest_generate_tests(metafunc):
    """A test that is marked `both_ways` runs with the front, and again through pyfuse3 alone."""
    if metafunc.definition.get_closest_marker("both_ways") and "mounts" in metafunc.fixturenames:
        metafunc.parametrize("front", [True, False], ids=["front", "nofront"])


@pytest.hookimpl(trylast=True)  # After -k and -m, so that the sample is of what they chose.
def pytest_collection_modifyitems(config, items):
    if _is_sampling(config):
        kept = sampling.sample(items)
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = [item for item in items if item in kept]
    gc.freeze()  # What is loaded by now stays to the end, so no collection need visit it.


@pytest.fixture(autouse=True, scope="session")
def _no_passphrase_from_outside():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("FUSEFS_PASSPHRASE", raising=False)
        patch.delenv("FUSEFS_NEW_PASSPHRASE", raising=False)
        yield


@pytest.fixture(autouse=True, scope="session")
def _cheap_key_derivation():
    """For the images that the tests' own process makes. The command keeps the real cost."""
    from fusefs.storage.file_block.cipher import KdfCost

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(KdfCost.__init__, "__defaults__", (8, 1, 1))
        yield


@pytest.fixture
def image(tmp_path):
    """The path of a new, empty image with the default settings."""
    from fusefs.cli import main

    path = tmp_path / "test.img"
    assert main(["mkfs", str(path)]) == 0
    return path


@pytest.fixture
def front():
    """Whether `mounts` serves through the front."""
    return True


@pytest.fixture
def mounts(tmp_path, monkeypatch, front):
    """Mounts images with `mounts.mount(image, *flags)`, and unmounts and checks them afterwards."""
    from tests.mount.mounts import Mounts, unavailable, why_no_mount

    if reason := why_no_mount():
        unavailable(reason)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    made = Mounts(tmp_path, tmp_path / "state/fusefs/mount.log", front=front)
    yield made
    made.close()


@pytest.fixture
def mounted(image, mounts):
    """A new image, mounted at `mounted.path`."""
    return mounts.mount(image)


@pytest.fixture(params=releases.RELEASES)
def release(request, tmp_path_factory):
    """Each released version in turn: `run_cli(..., **release)` runs it."""
    return releases.unpacked(request.param, tmp_path_factory)


@pytest.fixture(scope="session", params=STORES)
def gateway(request):
    """A real object store, which is started once for all who use it."""
    from tests.storage.pages.backends.s3.ceph import Ceph
    from tests.storage.pages.backends.s3.seaweed import Seaweed

    store = {"ceph": Ceph, "seaweedfs": Seaweed}[request.param]
    if missing := store.missing_programs():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"{', '.join(missing)} not installed: run scripts/test --s3")
    with store() as gateway:
        yield gateway
