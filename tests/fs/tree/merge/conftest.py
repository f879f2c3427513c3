import pytest

from tests.fs.tree.merge.workbench import Workbench


@pytest.fixture
def bench(driver, monkeypatch):
    monkeypatch.setattr("fusefs.fs.history.snapshots.wait_past", lambda time_ns: True)
    return Workbench(driver)
