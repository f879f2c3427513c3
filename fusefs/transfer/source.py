"""What an import reads: a folder, an archive or one file."""

import os
import stat
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing

from fusefs.failures import naming
from fusefs.storage import Progress
from fusefs.transfer import tar_header
from fusefs.transfer.chunks import ChunkReader, read_chunks
from fusefs.transfer.compression import decompress
from fusefs.transfer.entry import Entry, Notes
from fusefs.transfer.exclusions import Exclusions
from fusefs.transfer.folder_reader import read_file, read_folder
from fusefs.transfer.spooling import spool
from fusefs.transfer.tar_reader import read_tar
from fusefs.transfer.zip_reader import read_zip

_ZIP_MARKS = (b"PK\3\4", b"PK\5\6", b"PK\7\x08")


class Source:
    def __init__(
        self, file: int, label: bytes, image: tuple[int, int] | None, excludes: Sequence[bytes]
    ) -> None:
        self.notes = Notes()
        self._exclusions = Exclusions(excludes)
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

    def files(self) -> Generator[Entry, None, None]:
        """Those of a folder, or the one file itself."""
        if self._is_regular:
            return read_file(self._file, self._label)
        leaves_out = self._exclusions.leaves_out
        return read_folder(self._file, self._label, self._image, self.notes, leaves_out)

    def members(self, uid: int, gid: int, ignore_zeros: bool) -> Generator[Entry, None, None]:
        """Those of an archive. A zip file's get this owner."""
        self._is_read_in_order = self._is_regular
        reader = ChunkReader(self.chunks())
        start = reader.peek(tar_header.BLOCK_BYTES)
        chosen = self._exclusions.filtered
        if tar_header.is_header(start) or not start.startswith(_ZIP_MARKS):
            # A thread that waited on a pipe would hold up the report of a failure.
            with closing(decompress(reader.rest(), ahead=self._is_regular)) as chunks:
                yield from chosen(read_tar(chunks, self.notes, ignore_zeros=ignore_zeros))
        elif self._is_regular:
            yield from chosen(read_zip(self._file, uid, gid))
        else:
            with spool(reader.rest()) as copy:
                yield from chosen(read_zip(copy.fileno(), uid, gid))

    def chunks(self) -> Iterator[bytes]:
        with naming(os.fsdecode(self._label)):
            yield from read_chunks(self._file)

    def progress(self, written_bytes: int) -> Progress:
        if self._is_read_in_order:
            return Progress(os.lseek(self._file, 0, os.SEEK_CUR), self._status.st_size)
        return Progress(written_bytes, self._status.st_size if self._is_regular else 0)

    def warnings(self) -> list[bytes]:
        return [*self.notes.lines(), *self._exclusions.warnings()]
