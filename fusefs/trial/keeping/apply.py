"""Carrying out a merge's actions on the real folder: all of them, or none."""

import errno
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

from fusefs.fs.tree import repositories
from fusefs.fs.tree.relative_paths import ancestors
from fusefs.host import linux
from fusefs.transfer.mirror import units
from fusefs.trial.folder.folder import (
    Attributes,
    Folder,
    changed_meanwhile,
    folded,
    same_but_for_case,
    try_link,
)
from fusefs.trial.folder.scan import Status, signature_of
from fusefs.trial.keeping import times
from fusefs.trial.keeping.journal import (
    INTACT,
    SPARE,
    AttributeChange,
    KeepJournal,
    Move,
    exporter,
    move_to_free_name,
    save,
    settle,
)
from fusefs.trial.keeping.signals import HeldSignals
from fusefs.trial.keeping.staging import Report, Staging
from fusefs.trial.state.record import Record, Trial
from fusefs.trial.state.state import FolderState, Warn

_KERNEL_TICK_SECONDS = 0.01  # The clock that stamps files lags by up to this.


class Action(NamedTuple):
    path: bytes
    verb: str  # "folder", "remove", "copy" from the image, "link" to a host's file, or "stay"
    source: bytes
    attributes: Attributes


class EditPlan(NamedTuple):
    verb: str  # "keep" or "undo"
    actions: list[Action]
    source: bytes  # The snapshot to copy from.
    before: bytes  # A snapshot of the folder, with all that the actions replace.
    seen: dict[bytes, bytes]  # The signatures that they were planned against.
    aliases: set[bytes]  # Unused names, by which a host that ignores case finds another file.
    moves_times: bool  # Whether old mtimes become new ones, so that a build notices.
    notes: list[str]  # To say once the change stands.
    like: Trial  # It says which folders the snapshots cover. See `KeepReach.like`.


def tied_to(actions: Iterable[Action]) -> set[bytes]:
    """The paths that get another file or none, and the rest of any database among them."""
    paths = {action.path for action in actions if action.verb != "stay"}
    return paths.union(*map(units.beside, paths))


def refuse_if_written(folder: Folder, paths: dict[bytes, bytes], verb: str) -> None:
    """What a program wrote to a replaced file would be lost. `paths` maps to names to show."""
    if not (found := folder.being_written(paths)):
        return
    from fusefs.host.processes import describe

    more = f" and {len(found) - 1:,} more" * (len(found) > 1)
    writers = describe(sorted(set().union(*found.values())))
    raise OSError(
        errno.EBUSY,
        f"it{more} is open for writing in {writers}, so nothing was done: end that first"
        + ", or keep other paths with --path" * (verb == "keep"),
        paths[min(found)],
    )


def apply_plan(
    state: FolderState,
    plan: EditPlan,
    folders: dict[bytes, Folder],
    record: Callable[[list[bytes]], Record],
    progress: Report,
    warn: Warn,
) -> None:
    """Carry out a plan. Saving the record commits it, and any earlier failure undoes it.

    `folders` has each folder under the prefix of its paths in the plan. `record` is given
    the paths whose attributes the host did not take.
    """
    name, parts = os.urandom(6).hex(), _split(plan, list(folders))
    edits = [FolderEdit(state, folders[it], part, it, warn) for it, part in parts.items()]
    journals = [edit.journal(name) for edit in edits]
    with HeldSignals() as held:
        save(state, journals)
        try:
            with ExitStack() as stack:
                stagings = [
                    stack.enter_context(closing(edit.staging(journal)))
                    for edit, journal in zip(edits, journals, strict=True)
                ]
                with held.interruptible():
                    journals = [
                        edit.stage(journal, slots, progress)
                        for edit, journal, slots in zip(edits, journals, stagings, strict=True)
                    ]
                save(state, journals)
                for edit, journal, slots in zip(edits, journals, stagings, strict=True):
                    edit.carry_out(journal, slots)
            inexact = (
                it + path
                for it, slots in zip(parts, stagings, strict=True)
                for path in slots.inexact
            )
            state.save(record(sorted(inexact))._replace(committed=name))
        finally:
            settle(state, warn)
        for note in plan.notes:
            warn(note)
        # An edit from now on must be later than every time that we gave.
        if ahead_ns := max(edit.ahead_ns for edit in edits):
            time.sleep(ahead_ns / 1e9 + _KERNEL_TICK_SECONDS)
        if held.received:
            warn(f"the {plan.verb} was under way, and was finished in spite of the signal")


def _split(plan: EditPlan, prefixes: list[bytes]) -> dict[bytes, EditPlan]:
    """A part for each folder that changes. What goes from one to another is copied."""
    if prefixes == [b""]:
        return {b"": plan}
    innermost_first = sorted(prefixes, key=len, reverse=True)

    def locate(path: bytes) -> tuple[bytes | None, bytes]:
        prefix = next((it for it in innermost_first if (path + b"/").startswith(it)), None)
        return prefix, path[len(prefix or b"") :]

    parts = {it: plan._replace(actions=[], seen={}, aliases=set()) for it in sorted(prefixes)}
    for path, verb, source, attributes in plan.actions:
        (prefix, path), (origin, near) = locate(path), locate(source)
        if verb == "link" and origin != prefix:
            verb, attributes = "copy", {}
        if prefix is not None:
            parts[prefix].actions.append(
                Action(path, verb, source if verb == "copy" else near, attributes)
            )
    for prefix, part in parts.items():
        within = {it: it[len(prefix) :] for it in plan.seen if (it + b"/").startswith(prefix)}
        part.seen.update((path, plan.seen[it]) for it, path in within.items())
        part.aliases.update(it[len(prefix) :] for it in plan.aliases if it.startswith(prefix))
    return {prefix: part for prefix, part in parts.items() if part.actions}


class FolderEdit:
    """The part of a change that lies in one folder."""

    def __init__(
        self, state: FolderState, folder: Folder, plan: EditPlan, prefix: bytes, warn: Warn
    ) -> None:
        self._state, self._folder, self._plan = state, folder, plan
        self._root = folder.path * bool(plan.like.staged)  # Where a relative path would not do.
        self._warn: Warn = lambda line: warn(os.path.join(self._root, "") + line)
        self._actions, self._seen, self._prefix = plan.actions, plan.seen, prefix
        self._slots: dict[bytes, bytes] = {}
        self.ahead_ns = 0

    def journal(self, name: str) -> KeepJournal:
        plan, settings = self._plan, self._folder_settings()
        journal = KeepJournal(name, plan.verb, settings, [], [], plan.before, plan.source)
        like = plan.like.stored() if plan.like.is_live else ()
        return journal._replace(root=self._root, prefix=self._prefix, like=like)

    def staging(self, journal: KeepJournal) -> Staging:
        return Staging(self._folder, journal.staging, self._warn, self._group_giver())

    @contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self._root and isinstance(error.filename, bytes):
                error.filename = os.path.join(os.fsencode(self._root), error.filename)
            raise

    def stage(self, journal: KeepJournal, slots: Staging, progress: Report) -> KeepJournal:
        slots.touch(INTACT)
        slots.is_native = slots.has_numbers(INTACT)
        journal = journal._replace(has_numbers=slots.is_native)
        with self._naming():
            self._copy(self._with_verb("copy"), slots, progress)
            self._check_nothing_changed(journal)
            self._copy(self._link(slots), slots, progress)
        if self._plan.moves_times:
            self._move_times_forward(slots)
        slots.sync(self._slots[action.path] for action in self._with_verb("copy"))
        self._prepare(journal, slots)
        slots.sync([b""])
        self._folder.sync([b""])
        return journal

    def _was_folder(self, path: bytes) -> bool:
        return path in self._seen and stat.S_ISDIR(Status.of(self._seen[path]).mode)

    def _folder_settings(self) -> list[AttributeChange]:
        settings = []
        for path, verb, _, attributes in self._actions:
            new = dict(attributes)
            if self._plan.moves_times:
                new.pop("mtime_ns", None)
            if self._was_folder(path):
                old = self._folder.attributes(path)
                new = {"mode": old["mode"], **new} if verb == "folder" else {}
                settings.append(AttributeChange(path, Status.of(self._seen[path]).number, old, new))
            elif verb == "folder":
                settings.append(AttributeChange(path, 0, {}, new))
        return settings

    def _group_giver(self) -> bytes:
        """A folder that gives new files a group which we are not in, and so could not give them."""
        groups = {os.getegid(), *os.getgroups()}
        gaining = {
            os.path.dirname(action.path)
            for action in self._actions
            if action.verb in ("copy", "folder") and not self._was_folder(action.path)
        }
        for path in sorted(filter(self._was_folder, gaining)) if os.geteuid() else ():
            status = self._folder.status(path)
            if status and status.st_mode & stat.S_ISGID and status.st_gid not in groups:
                return path
        return b""

    def _copy(self, actions: list[Action], slots: Staging, progress: Report) -> None:
        """Actions with one source get one file."""
        firsts: dict[bytes, bytes] = {}
        for action in actions:
            firsts.setdefault(action.source, action.path)
        export = exporter(self._state, self._plan.source, self._prefix)
        slots.fill({self._slot_for(path): path for path in firsts.values()}, export, progress)
        for path, _, source, _ in actions:
            if path != firsts[source]:
                if not try_link(
                    slots.top, self._slots[firsts[source]], slots.top, self._slot_for(path)
                ):
                    remedy = "go back into the trial and make it a copy"
                    raise OSError(errno.EPERM, f"no hard link can be made here: {remedy}", path)
                if firsts[source] in slots.inexact:
                    slots.inexact.add(path)

    def _link(self, slots: Folder) -> list[Action]:
        """Return those to copy instead, such as another user's file, which may not be linked."""
        copies = {}
        leaving = {action.path for action in self._actions if action.verb != "stay"}
        for action in self._with_verb("link"):
            with self._folder.naming(action.source):
                above, name = self._folder.reach(action.source)
                if not try_link(above, name, slots.top, self._slot_for(action.path)):
                    copies[action.path] = action._replace(verb="copy")
                    if action.source not in leaving:
                        self._warn(f"{os.fsdecode(action.path)}: it is a copy, and no hard link")
        self._actions = [copies.get(action.path, action) for action in self._actions]
        return list(copies.values())

    def _move_times_forward(self, slots: Staging) -> None:
        """A file that is only renamed gets a new time only to keep the order of the times."""
        moving: dict[tuple[bool, bytes], int] = {}
        renamed = {}
        for path, verb, source, attributes in self._actions:
            if repositories.is_object(path) or repositories.is_index(path):
                continue
            if verb == "copy":
                moving[True, source] = os.lstat(self._slots[path], dir_fd=slots.top).st_mtime_ns
            elif verb in ("link", "stay") and attributes:
                is_retimed = attributes["mtime_ns"] != Status.of(self._seen[source]).mtime_ns
                if is_retimed or (verb == "link" and path in self._seen):
                    moving[False, source] = attributes["mtime_ns"]
                elif verb == "link":
                    renamed[False, source] = attributes["mtime_ns"]
        if (like := self._plan.like).is_live and self._plan.verb == "keep":
            first_ns = like.created_ns - int(_KERNEL_TICK_SECONDS * 1e9)
            moving = {key: time_ns for key, time_ns in moving.items() if time_ns >= first_ns}
        if not moving:
            return
        oldest_ns, clock = min(moving.values()), slots.clock()
        moving.update(item for item in renamed.items() if item[1] > oldest_ns)
        later = times.forward(moving.values(), clock)
        self.ahead_ns = max(later.values(), default=clock.now_ns) - clock.now_ns
        for path, verb, source, attributes in self._actions:
            old_ns = moving.get((verb == "copy", source))
            if old_ns in later and verb == "copy":
                slots.set_time(self._slots[path], later[old_ns])
            elif old_ns in later:
                attributes["mtime_ns"] = later[old_ns]

    def _with_verb(self, verb: str) -> list[Action]:
        return [action for action in self._actions if action.verb == verb]

    def _check_nothing_changed(self, journal: KeepJournal) -> None:
        """The last chance to check, since the links that we make next change ctimes."""
        paths = {action.path for action in self._actions}
        paths.update(action.source for action in self._with_verb("link"))
        paths.update(tied_to(it for it in self._actions if it.verb != "folder"))
        aliases, first = self._plan.aliases, 0 if journal.has_numbers else 1
        for path in sorted(paths):
            if aliases and not aliases.isdisjoint([path, *ancestors(path)]):
                continue
            with self._folder.naming(path):
                status, seen = self._folder.status(path), self._seen.get(path, b"")
                now = signature_of(status) if status else b""
                if self._was_folder(path):
                    if journal.identity_of(status) != self._identity_seen(journal, path):
                        raise changed_meanwhile()
                elif now.split()[first:] != seen.split()[first:]:
                    raise changed_meanwhile()

    def _prepare(self, journal: KeepJournal, slots: Folder) -> None:
        """Make the new folders, and list the moves: removals upward, and the rest downward."""
        removals: list[Move] = []
        others = []
        for action in self._actions:
            path, verb = action.path, action.verb
            if verb == "folder" and self._was_folder(path):
                continue
            old = self._identity_seen(journal, path)
            if old and (verb in ("remove", "folder") or self._was_folder(path)):
                removals.append(Move(path, b"gone%d" % len(removals), old, None))
                old = None
            if verb not in ("remove", "stay"):
                with self._folder.naming(path):
                    slot = self._slot_for(path)
                    if verb == "folder":
                        _make_folder(slots, slot, action.attributes)
                    new = journal.identity_of(os.lstat(slot, dir_fd=slots.top))
                if new != old or not journal.has_numbers:
                    others.append(Move(path, slot, old, new))
            if verb in ("link", "stay") and action.attributes:
                source = path if verb == "stay" else action.source
                number = Status.of(self._seen[source]).number
                before = self._folder.attributes(source)
                if before != action.attributes:
                    journal.files.append(AttributeChange(path, number, before, action.attributes))
        journal.moves.extend([*reversed(removals), *others])

    def _identity_seen(self, journal: KeepJournal, path: bytes) -> list[int] | None:
        if path not in self._seen:
            return None
        status = Status.of(self._seen[path])
        return journal.identity(status.number, status.mode, status.size, status.mtime_ns)

    def _slot_for(self, path: bytes) -> bytes:
        """Where what is to stand at this path waits."""
        return self._slots.setdefault(path, b"%d" % len(self._slots))

    def carry_out(self, journal: KeepJournal, slots: Staging) -> None:
        folder, displaced = self._folder, {}
        for setting in journal.folders:
            folder.open_up(setting.path)
        for move in journal.moves:
            with folder.naming(move.path):
                if move.old is None:
                    self._add(move, slots)
                else:
                    displaced[self._displace(journal, move, slots)] = move.path
        # Checked after the moves, when no program can open an old file by its name any more.
        with self._naming():
            refuse_if_written(slots, displaced, journal.verb)
        # The top gets its attributes last of all, once the staging folder has left it.
        for path, _, _, new in [*journal.files, *reversed(journal.folders[1:])]:
            for what in folder.set_attributes(path, new) if new else ():
                self._warn(f"{os.fsdecode(path)}: its {what} cannot be set here")
            if "owner" in new:
                made = folder.attributes(path)
                if any(made[key] != new[key] for key in ("owner", "mode", "xattrs")):
                    slots.inexact.add(path)
        slots.sync([b""])
        folder.sync(setting.path for setting in (*journal.folders, *journal.files))

    def _add(self, move: Move, slots: Folder) -> None:
        try:
            move_to_free_name(slots.top, move.slot, *self._folder.reach(move.path))
        except FileExistsError:
            spellings = sum(folded(action.path) == folded(move.path) for action in self._actions)
            is_alias = spellings > 1 or move.path in self._plan.aliases
            raise same_but_for_case() if is_alias else changed_meanwhile() from None

    def _displace(self, journal: KeepJournal, move: Move, slots: Folder) -> bytes:
        """Return the slot in which the old file now lies."""
        above, name = self._folder.reach(move.path)
        saved = move.slot
        if move.new is None:
            os.rename(name, saved, src_dir_fd=above, dst_dir_fd=slots.top)
        elif not (
            journal.has_numbers
            and linux.rename(slots.top, move.slot, above, name, linux.RENAME_EXCHANGE)
        ):
            saved += SPARE
            if journal.has_numbers and try_link(above, name, slots.top, saved):
                os.rename(move.slot, name, src_dir_fd=slots.top, dst_dir_fd=above)
            else:  # The name is missing for a moment.
                os.rename(name, saved, src_dir_fd=above, dst_dir_fd=slots.top)
                self._add(move, slots)
        # Checked after the move, when no program can reach the old file by its name any more.
        status = os.lstat(saved, dir_fd=slots.top)
        is_filled = stat.S_ISDIR(status.st_mode) and slots.names(saved)
        if is_filled or journal.identity_of(status) != move.old:
            raise changed_meanwhile()
        return saved


def _make_folder(slots: Folder, slot: bytes, attributes: Attributes) -> None:
    """Give mkdir the mode, since chmod drops the setgid bit of a group that we are not in."""
    mode = 0 if attributes.get("xattrs") else attributes.get("mode", 0)
    umask = os.umask(0)
    try:
        os.mkdir(slot, mode | stat.S_IRWXU, dir_fd=slots.top)
    finally:
        os.umask(umask)
