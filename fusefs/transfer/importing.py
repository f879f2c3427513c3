"""An import or a sync, built in a draft, so that it shows whole or not at all."""

import os
import posixpath
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

from fusefs.fs.batch.tree import FileTree
from fusefs.fs.file_system import FileSystem
from fusefs.fs.history import units
from fusefs.fs.tree.copy import in_steps
from fusefs.fs.tree.draft import Draft, edit
from fusefs.fs.tree.image import ImageTree
from fusefs.fs.tree.image_writer import ImageWriter
from fusefs.fs.tree.resolve import Finder, resolve
from fusefs.fs.tree.users import Users
from fusefs.jobs import Steps
from fusefs.storage import Progress
from fusefs.transfer.manifest import Manifest
from fusefs.transfer.manifest_parts import parts_of
from fusefs.transfer.source import ImportSource
from fusefs.transfer.sync_writer import SyncWriter
from fusefs.transfer.tree_writer import TreeWriter


@dataclass
class Import:
    source: ImportSource
    tree: FileTree
    path: bytes  # In the tree.
    owner: tuple[int, int]  # For what names none.
    users: Users
    is_archive: bool
    is_one_file: bool  # As with cp, `path` is then its folder, or else its new name.
    is_into_folder: bool  # Whether the user has said that it is a folder, with a slash.

    def run(self, fs: FileSystem) -> Steps[list[bytes]]:
        """Returns warnings."""
        lines = yield from edit(fs, self.tree, self._attempt)
        return [*self.source.warnings(), *map(os.fsencode, lines)]

    def _attempt(self, draft: Draft) -> Steps[list[str]]:
        yield from self._write(draft, ImageWriter(draft.files, *self.owner), None, with_top=False)
        return (yield from self._publish(draft, None, []))

    def _write(
        self, draft: Draft, target: ImageWriter, manifest: Manifest | None, *, with_top: bool
    ) -> Iterator[Progress]:
        source = self.source
        source.rewind()
        found = source.members(*self.owner) if self.is_archive else source.files(manifest)
        writer = TreeWriter(draft.files, *self.owner, source.notes, target)
        with closing(found):
            if self.is_one_file and not (self.is_into_folder or _is_folder(draft.base, self.path)):
                folder, name = posixpath.split(self.path)
                sizes = writer.write((entry._replace(path=name) for entry in found), folder)
            else:
                entries = manifest.striking(found) if manifest else found
                sizes = writer.write(entries, self.path, with_top=with_top)
            yield from self._progress(sizes)

    def _publish(self, draft: Draft, stale: set[int] | None, losses: list[str]) -> Steps[list[str]]:
        """After any loss, a snapshot keeps the old state. Only `stale` side files may go."""
        tree, users = self.tree, self.users
        sides = yield from units.remove_old_side_files(draft.base, draft.files, stale)
        yield from draft.catch_up()
        lines = list(units.replaced_under_writers(tree, draft.files, users.written(tree)))
        is_cut_off = bool(lines)
        lines += [f"/{os.fsdecode(side)} is deleted with the old database" for side in sides]
        lines += ["a program kept changing the same files"] * draft.has_clashed + losses
        keep_as = "before-import-" if lines else ""
        kept_as, _ = draft.publish(tree, users, keep_as=keep_as, cuts_off=is_cut_off)
        return lines + [f"snapshot '{kept_as.decode()}' has what was replaced"] * bool(lines)

    def _progress(self, sizes: Iterable[int]) -> Iterator[Progress]:
        return map(self.source.progress, in_steps(sizes))


@dataclass
class SyncImport(Import):
    """It stores only what differs."""

    deletes: bool
    is_dry_run: bool
    # From a client that has packed only what is needed: see `ImportSource.missing`.
    missing: tuple[int, list[bytes]] | None
    writer: SyncWriter = field(init=False)  # It has counted the changes.

    def _attempt(self, draft: Draft) -> Steps[list[str]]:
        manifest = Manifest(deletes=self.deletes) if self.missing is None else None
        if manifest and not self.is_one_file:
            for part in parts_of(draft.base, self.path):
                manifest.add(part)
                yield None
        writer = SyncWriter(draft.files, *self.owner, deletes=self.deletes, lists=self.is_dry_run)
        self.writer, stale, name_count = writer, None, 0
        yield from self._write(draft, writer, manifest, with_top=True)
        if not self.is_one_file:
            name_count, paths = (
                self.source.missing(manifest) if manifest else self.missing or (0, [])
            )
            top = resolve(writer, self.path)
            if self.deletes:
                yield from self._progress(writer.delete(top, paths))
            nodes = () if self.deletes else map(Finder(writer, top).find, paths)
            stale = {node.number for node in nodes if node}
        if self.is_dry_run:
            return []
        losses = ["most of what was there is deleted"] * (2 * writer.counts["D"] > name_count)
        losses += ["it replaced or deleted work that was done in the image"] * bool(
            writer.own_count
        )
        return (yield from self._publish(draft, stale, losses))


def _is_folder(tree: FileTree, path: bytes) -> bool:
    try:
        return resolve(ImageTree(tree), path).is_directory
    except FileNotFoundError:
        return posixpath.basename(path) in (b".", b"..")
