"""Files that make sense only together: a database with its side files, and a repository."""

import stat
from collections import defaultdict
from collections.abc import Generator

from fusefs import databases
from fusefs.fs.tree import repositories
from fusefs.fs.tree.merge import git
from fusefs.fs.tree.merge.files import is_agreed
from fusefs.fs.tree.merge.outcome import Outcome
from fusefs.fs.tree.merge.plan import Side
from fusefs.fs.tree.merge.sides import Place, SideTree, Work


def find_repositories(outcome: Outcome) -> Generator[None, None, dict[int, dict[int, bytes]]]:
    """Under each one's folder, the files that either side changed, with their paths from there."""
    found: defaultdict[int, dict[int, bytes]] = defaultdict(dict)
    for side in (outcome.theirs, outcome.ours):
        for file in side.changed():
            for state in (outcome.base, side):
                for path in state.paths(file):
                    if top := repositories.repository_of(path):
                        found[state.find(top)][file] = path[top.rfind(b"/") + 1 :]
            yield
    return found


def find_databases(outcome: Outcome) -> Generator[None, None, list[list[int]]]:
    """Those that both sides changed, each as the database and then its side files."""
    states = outcome.base, outcome.ours, outcome.theirs
    tops: tuple[set[Place], set[Place]] = set(), set()
    for side, changed in zip((outcome.ours, outcome.theirs), tops, strict=True):
        for file in side.changed():
            places = (place for state in states for place in state.places(file))
            changed.update((folder, databases.database_of(name)) for folder, name in places if name)
            yield
    found = []
    for folder, stem in sorted(tops[0] & tops[1]):
        main, *sides = (
            {
                file: (state, node)
                for state in states
                if (node := state.node(file := state.at((folder, name))))
                and stat.S_ISREG(node.mode)
            }
            for name in databases.unit_of(stem)
        )
        names = [name for name, it in zip(databases.unit_of(stem)[1:], sides, strict=True) if it]
        starts = (
            state.tree.read(node, 0, min(node.size, databases.START_BYTES))
            for state, node in main.values()
            if not node.is_hollow
        )
        if main and names and databases.is_unit(stem, names, [*starts]):
            found.append([*main, *(file for it in sides for file in it if file not in main)])
        yield
    return found


def merge_database(outcome: Outcome, members: list[int]) -> Work:
    """What a mere reader leaves behind is no change."""
    ours, theirs = outcome.ours, outcome.theirs

    def alters(side: SideTree, file: int) -> bool:
        nodes, did = (outcome.base.node(file), side.node(file)), side.did(file)
        is_slight = outcome.known_path(file).endswith(b"-shm") or not any(
            node and node.size for node in nodes
        )
        return (did.data or did.places) and not (is_slight and file != members[0])

    altered = [[file for file in members if alters(side, file)] for side in (ours, theirs)]
    source = theirs if altered[1] else ours
    for file in altered[0] + altered[1] if all(altered) else ():
        if not (yield from is_agreed(outcome, file)):
            deed = "changed the database or a side file of it"
            outcome.conflict(members[0], "database", (deed, deed))
            outcome.disputed.update(members)
            for member in filter(theirs.node, members):
                outcome.add_second(member, Side.THEIRS)
            for member in members:
                outcome.take(member, outcome.winner)
            return
    if any(any(ours.did(file)) for file in members):
        for file in members:
            # The database itself is left to merge its attributes as any file does.
            if file != members[0]:
                outcome.take(file, source)


def merge_repository(outcome: Outcome, top: int, members: dict[int, bytes]) -> Work:
    """It decides all but what merges as any other file does."""
    ours, theirs = outcome.ours, outcome.theirs
    if not all(any(any(side.did(file)) for file in members) for side in (ours, theirs)):
        return
    repository = git.Repository(outcome, top, members)
    altered: dict[SideTree, set[int]] = {ours: set(), theirs: set()}
    busy = set()
    for file, path in members.items():
        for side, files in altered.items():
            if not (side.did(file).data or side.did(file).places) or repositories.is_cache(path):
                continue
            if repositories.is_object(path):
                busy |= {side} if side.node(file) else set()
            elif repository.is_altered(side, path):
                busy.add(side)
                files.add(file)
        yield
    for file, path in members.items():
        if any(node.is_directory for side in altered if (node := side.node(file))):
            outcome.lenient.add(file)
        holders = [side for side in altered if side.node(file)]
        if repositories.is_object(path) or repositories.is_shared_index(path):
            # The other side's commits may need any object.
            if holders and (holders[0] in busy or not repositories.is_object(path)):
                outcome.take(file, holders[0])
            elif len(holders) > 1:
                outcome.take(file, ours)
        elif any(ours.did(file)) and (repositories.is_cache(path) or repositories.is_index(path)):
            outcome.take(file, theirs if file in altered[theirs] else ours)
        yield
    disputed = altered[ours] | altered[theirs] if all(altered.values()) else set()
    for file in disputed:
        if not (yield from is_agreed(outcome, file)):
            if outcome.rules.strict or not (yield from repository.merge(altered)):
                outcome.conflict(top, "repository", ("changed its history", "changed it too"))
                outcome.disputed |= disputed
                for member in disputed:
                    outcome.take(member, outcome.winner)
            return
