import shutil

import pytest

import fusefs
from fusefs.control.forking import create_fork
from tests.forks.trees import fill_origin


@pytest.fixture(autouse=True)
def _own_state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(scope="session")
def _first_origin(tmp_path_factory):
    path = tmp_path_factory.mktemp("origin") / "origin.img"
    with fusefs.open(path, create=True) as fs:
        fill_origin(fs)
    return path


@pytest.fixture
def origin(_first_origin, tmp_path):
    """An image with the files of `trees.FILES`, in a tree of several leaves."""
    return shutil.copy(_first_origin, tmp_path / "origin.img")


@pytest.fixture
def fork(origin, tmp_path):
    """Attached to the origin as `mine`."""
    path = tmp_path / "fork.img"
    create_fork(str(origin), str(path), name=b"mine")
    return path
