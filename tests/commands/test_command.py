"""A command's call makes a request that any daemon can take, and that ends with its client."""

import errno
from pathlib import Path

import pytest

from fusefs.commands.transfer import import_tree
from fusefs.commands.trees import create_snapshot
from fusefs.control import target
from fusefs.jobs import Job
from fusefs.storage import Progress
from tests.commands.running import named
from tests.control import sample_requests

_SOURCE = Path(__file__).parents[2] / "fusefs"


def test_arguments_go_by_name_however_they_were_given():
    wanted = {"name": b"s", "branch": None}
    assert create_snapshot(b"s", None).arguments == wanted
    assert create_snapshot(b"s", branch=None).arguments == wanted
    with pytest.raises(ValueError):
        create_snapshot(b"s", None, "one too many")


def test_a_default_is_not_sent():
    request = import_tree(b"/", False, b"label", None, 0, 0, excludes=None, unpack=False)
    assert "excludes" not in request.arguments
    assert request.arguments["unpack"] is False


def test_endless_work_ends_when_its_client_does(image, mounts):
    mounted = mounts.mount(image, **sample_requests.OPTIONS)
    with Job(target.steps(str(image), named("spin"))) as job:
        assert isinstance(next(job), Progress)
    target.run(str(image), named("hold_turn"))  # It waits for the turn that `spin` took.
    (mounted.path / "file").write_text("served")


def test_a_daemon_refuses_a_command_that_it_lacks(mounted):
    with pytest.raises(OSError, match="too old") as raised:
        target.run(str(mounted.path), named("hold_turn"))
    assert raised.value.errno == errno.ENOSYS


def test_only_the_job_type_drives_a_generator():
    found = [it.name for it in _SOURCE.rglob("*.py") if "except StopIteration" in it.read_text()]
    assert found == ["jobs.py"]
