"""Setting aside, as a trial, work of the user's that would otherwise be lost."""

import itertools
from collections.abc import Sequence

from fusefs.commands.trees import create_branch, create_snapshot
from fusefs.commands.trial import copy_paths
from fusefs.trial.image.image import TrialImage
from fusefs.trial.image.live import LiveTrial
from fusefs.trial.state.record import Record, Trial, new_tree_name
from fusefs.trial.state.state import FolderState


def base_for(image: TrialImage, tree: bytes, other: bytes, paths: Sequence[bytes]) -> bytes:
    """A new snapshot, equal to `tree` but for `paths`, which are as in `other`."""
    draft, base = new_tree_name("draft"), new_tree_name("base")
    image.ask(create_branch(name=draft, snapshot=tree))
    image.ask(copy_paths(source=other, branch=draft, paths=list(paths)))
    image.ask(create_snapshot(name=base, branch=draft))
    return base


def set_aside(
    state: FolderState,
    record: Record,
    lost: bytes,
    present: bytes,
    paths: Sequence[bytes],
    like: Trial,
) -> Record:
    """Add a trial that turns `paths` from `present` back into `lost`. It is listed first.

    It begins when `like` did, and the two trees stand for what that one's do.
    """
    names = itertools.chain(["overwritten"], (f"overwritten-{it}" for it in itertools.count(2)))
    name = next(name for name in names if not record.named(name))
    image = TrialImage(state)
    base = base_for(image, lost, present, paths)
    trial = like._replace(name=name, branch=new_tree_name("trial"), base=base, command=[])
    if like.is_live:
        trial = LiveTrial(state, trial).from_trees(base, lost)
    else:
        image.ask(create_branch(name=trial.branch, snapshot=lost))
    return record._replace(trials=(trial, *record.trials))
