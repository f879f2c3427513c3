"""What an import reads: a folder, an archive or one file."""

import os
import stat
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import NamedTuple

from fusefs.failures import naming
from fusefs.fs.tree.entry import Entry
from fusefs.storage import Progress
from fusefs.transfer import tar_header, zip_reader
from fusefs.transfer.archive_names import USTAR_MARKS, refuse_foreign
from fusefs.transfer.chunks import ChunkReader, read_chunks
from fusefs.transfer.compression import decoder_of, decompress
from fusefs.transfer.exclusions import Exclusions
from fusefs.transfer.fitting import fitted
from fusefs.transfer.folder_reader import read_file, read_folder
from fusefs.transfer.manifest import Manifest
from fusefs.transfer.notes import Notes
from fusefs.transfer.spooling import spool
from fusefs.transfer.symlinks import Dereferencer, noting_outside
from fusefs.transfer.tar_reader import read_tar

_PROGRAM_MARKS = (b"#!", b"MZ", b"\x7fELF")


class ImportOptions(NamedTuple):
    """How to read a source. Each is an option of `import`."""

    excludes: Sequence[bytes] = ()
    dereference: bool = False
    ignore_zeros: bool = False
    no_end_mark: bool = False
    encoding: str | None = None
    same_owner: bool = False


class ImportSource:
    def __init__(
        self, file: int, label: bytes, image: tuple[int, int] | None, options: ImportOptions
    ) -> None:
        self.notes = Notes()
        self._options = options
        self._exclusions = Exclusions(options.excludes)
        self._file = file
        self._label = label
        self._image = image
        self._status = os.fstat(file)
        self._is_regular = stat.S_ISREG(self._status.st_mode)
        self._is_read_in_order = False
        self._start = os.lseek(file, 0, os.SEEK_CUR) if self._is_regular else None

    def rewind(self) -> None:
        """A regular file, which is all that a mount takes, can be read more than once."""
        self.notes = Notes()
        if self._start is not None:
            os.lseek(self._file, self._start, os.SEEK_SET)

    def files(self, manifest: Manifest | None = None) -> Generator[Entry, None, None]:
        """Those of a folder, or the one file itself. What the manifest has is passed over."""
        context = self._label, self._image, self.notes, self._exclusions.leaves_out
        if self._is_regular:
            found = read_file(self._file, self._label)
        elif self._options.dereference:
            found = Dereferencer(*context, manifest).entries(self._file)
        else:
            found = read_folder(self._file, *context, manifest.has if manifest else None)
        with closing(found):
            noted = noting_outside(found, self.notes, is_archive=False)
            for entry in found if self._options.dereference else noted:
                yield fitted(entry, self.notes)

    def members(self, uid: int, gid: int) -> Generator[Entry, None, None]:
        """Those of an archive. A zip file's get this owner."""
        self._is_read_in_order = self._is_regular
        with ExitStack() as stack:
            chosen = self._exclusions.filtered(self._unpacked(stack, uid, gid))
            for entry in noting_outside(chosen, self.notes, is_archive=True):
                yield fitted(entry, self.notes)

    def _unpacked(self, stack: ExitStack, uid: int, gid: int) -> Iterator[Entry]:
        reader, how = ChunkReader(self.chunks()), self._options
        if self._is_zip(reader):
            file = self._file
            if not self._is_regular:
                file = stack.enter_context(spool(reader.rest())).fileno()
            found = zip_reader.read_zip(
                file, uid, gid, self.notes, encoding=how.encoding, same_owner=how.same_owner
            )
            return stack.enter_context(closing(found))
        # A thread that waited on a pipe would hold up the report of a failure.
        return read_tar(
            stack.enter_context(closing(decompress(reader.rest(), ahead=self._is_regular))),
            self.notes,
            ignore_zeros=how.ignore_zeros,
            no_end_mark=how.no_end_mark,
            encoding=how.encoding,
        )

    def _is_zip(self, reader: ChunkReader) -> bool:
        """A program may come before it. A pipe is saved to find out only if it starts as one."""
        start = reader.peek(tar_header.BLOCK_BYTES)
        if tar_header.is_header(start) or decoder_of(start):
            return False
        if start.startswith(zip_reader.MARKS):
            return True
        refuse_foreign(reader)
        if not any(start) or start.startswith(USTAR_MARKS, 257):
            return False
        if self._is_regular:
            return zip_reader.has_index(self._file)
        return start.startswith(_PROGRAM_MARKS)

    def missing(self, manifest: Manifest) -> tuple[int, list[bytes]]:
        """How many names the image had, and the paths that the source lacks."""
        return manifest.size, manifest.missing(self._exclusions.leaves_out, self._label)

    def chunks(self) -> Iterator[bytes]:
        with naming(os.fsdecode(self._label)):
            yield from read_chunks(self._file)

    def progress(self, written_bytes: int) -> Progress:
        if self._is_read_in_order:
            return Progress(os.lseek(self._file, 0, os.SEEK_CUR), self._status.st_size)
        return Progress(written_bytes, self._status.st_size if self._is_regular else 0)

    def warnings(self) -> list[bytes]:
        return [*self.notes.lines(), *self._exclusions.warnings()]
