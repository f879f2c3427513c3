"""Setting aside, as a trial, work of the user's that would otherwise be lost."""

import itertools
from collections.abc import Sequence

from fusefs.commands.trees import create_branch, create_snapshot
from fusefs.commands.trial import copy_paths
from fusefs.trial.image import Image
from fusefs.trial.state import Record, Trial, new_tree_name


def base_for(image: Image, tree: bytes, other: bytes, paths: Sequence[bytes]) -> bytes:
    """A new snapshot, equal to `tree` but for `paths`, which are as in `other`."""
    draft, base = new_tree_name("draft"), new_tree_name("base")
    image.ask(create_branch(name=draft, snapshot=tree))
    image.ask(copy_paths(source=other, branch=draft, paths=list(paths)))
    image.ask(create_snapshot(name=base, branch=draft))
    return base


def set_aside(
    image: Image, record: Record, lost: bytes, present: bytes, paths: Sequence[bytes], since_ns: int
) -> Record:
    """Add a trial that turns `paths` from `present` back into `lost`. It is listed first."""
    names = itertools.chain(["overwritten"], (f"overwritten-{it}" for it in itertools.count(2)))
    name = next(name for name in names if not record.named(name))
    branch = new_tree_name("trial")
    image.ask(create_branch(name=branch, snapshot=lost))
    trial = Trial(name, branch, base_for(image, lost, present, paths), since_ns, [])
    return record._replace(trials=(trial, *record.trials))
