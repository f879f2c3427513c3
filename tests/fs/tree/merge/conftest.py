import pytest

from tests.fs.tree.merge.workbench import Workbench


@pytest.fixture
def bench(driver, monkeypatch):
    monkeypatch.setattr("fusefs.fs.history.snapshots._MAX_TICK_MS", 0)
    return Workbench(driver)
