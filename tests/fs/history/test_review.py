"""A summary or a patch of a deep tree holds few of its paths."""

import pytest

import fusefs
from fusefs.cli import main
from fusefs.commands.diff import review
from fusefs.control import target
from fusefs.jobs import finish

DEPTH = 150


@pytest.fixture
def deep(image):
    with fusefs.open(image) as volume:
        volume.snapshot("s")
        (folder := volume.root / ("d/" * DEPTH)).mkdir(parents=True)
        (folder / "f").write_text("line\n")
    return str(image)


@pytest.mark.parametrize("view", ["stat", "patch"])
def test_the_reply_grows_with_the_depth_and_not_its_square(deep, view):
    result = finish(target.steps(deep, review(b"s", None, [], [], view), None), write=len)
    rows = [*result["changes"], *result.get("summary", [])]
    assert 0 < sum(len(row["path"]) for row in rows) < 4 * DEPTH


def test_what_is_folded_is_counted(deep, capsys):
    assert main(["diff", deep, "s", "--stat"]) == 0
    assert capsys.readouterr().out == f"A d/  1 file\n1 file and {DEPTH} folders added\n"
