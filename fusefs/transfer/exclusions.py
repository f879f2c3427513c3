"""What `import --exclude` leaves out."""

import os
import stat
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from fusefs.fs.tree.entry import Entry
from fusefs.patterns import Excludes
from fusefs.quoting import printable
from fusefs.transfer.chunks import ArchiveError


def _spellings(pattern: bytes) -> list[bytes]:
    """With no byte-order mark or CR from a Windows file, and with accents as macOS has them too."""
    text = os.fsdecode(pattern).lstrip("\ufeff").rstrip("\r") or os.fsdecode(pattern)
    forms = [] if "[" in text else [unicodedata.normalize(form, text) for form in ("NFC", "NFD")]
    return list(dict.fromkeys([pattern, *map(os.fsencode, (text, *forms))]))


class Exclusions:
    def __init__(self, patterns: Sequence[bytes]) -> None:
        spellings = {each: _spellings(each) for each in patterns}
        every = [spelling for each in patterns for spelling in spellings[each]]
        self._given = [each for each in patterns for _ in spellings[each]]
        self._excludes = Excludes(every) if patterns else None
        self._unused = {
            each: Excludes(same) for each, same in spellings.items() if same[-1][:1] != b"!"
        }

    def leaves_out(self, path: bytes, is_folder: bool) -> bool:
        if not (self._excludes and path and self._excludes.leaves_out(path, is_folder)):
            return False
        for number in self._excludes.index.may_match(os.fsdecode(path)):
            alone = self._unused.get(self._given[number])
            if alone and alone.leaves_out(path, is_folder):
                del self._unused[self._given[number]]
        return True

    def filtered(self, entries: Iterable[Entry]) -> Iterator[Entry]:
        for entry in entries:
            if self.leaves_out(entry.path, stat.S_ISDIR(entry.mode)):
                continue
            if entry.same_as and self.leaves_out(entry.same_as, False):
                raise ArchiveError(
                    f"'{printable(entry.path)}' is a hard link to '{printable(entry.same_as)}', "
                    "which has the data: exclude both or neither"
                )
            yield entry

    def warnings(self) -> list[bytes]:
        """A mistyped pattern lets in what was to be kept out."""
        remedy = "write it as in a .gitignore at the top of SOURCE"
        return [
            os.fsencode(f"--exclude '{printable(pattern)}' left nothing out: {remedy}")
            for pattern in self._unused
        ]
