"""The host's folders that lazy trees rest on. An image names them, and only the user opens one."""

import errno
import os
from collections.abc import Iterable
from urllib.parse import quote, unquote_to_bytes

from xxhash import xxh3_128_digest

from fusefs.fs.records.catalog import Catalog
from fusefs.host.live_folder import LiveFolder, OwnMounts
from fusefs.quoting import printable

_SETTING = "host_folder."
_MAX_LABEL = 1024


def key_of(folder: bytes) -> bytes:
    """What a base's record holds in place of a UUID."""
    return xxh3_128_digest(folder)


def setting_of(folder: bytes) -> dict[str, str]:
    """The folder's path, which is stored only to be shown."""
    return {_SETTING + key_of(folder).hex(): quote(folder)[:_MAX_LABEL]}


def label_of(catalog: Catalog, key: bytes) -> str:
    return printable(unquote_to_bytes(catalog.settings().get(_SETTING + key.hex(), "?")))


class Hosts:
    def __init__(self, catalog: Catalog) -> None:
        self.own_mounts = OwnMounts()
        self._catalog = catalog
        self._given: dict[bytes, LiveFolder] = {}

    def give(self, folder: bytes, hidden: Iterable[bytes]) -> LiveFolder:
        """What was hidden before stays so. The folder may be gone, which its first use tells."""
        hidden = list(hidden)
        for path in (folder, *hidden):
            if not path.startswith(b"/") or os.path.normpath(path) != path or 0 in path:
                raise OSError(errno.EINVAL, "it is not a plain absolute path", path)
        new = LiveFolder(folder, hidden, self.own_mounts)
        given = self._given.setdefault(key_of(folder), new)
        given.hidden |= new.hidden
        given.close()
        return given

    def folder(self, key: bytes) -> LiveFolder:
        if given := self._given.get(key):
            return given
        problem = f"the tree depends on the folder {label_of(self._catalog, key)}"
        raise OSError(errno.ENODEV, f"{problem}, which was not given: use it through its trial")

    def are_open(self) -> bool:
        return any(given.is_open for given in self._given.values())

    def rest(self) -> None:
        """Hold no folder open, so that its disk can be unmounted."""
        for given in self._given.values():
            given.close()

    def close(self) -> None:
        self.rest()
        self.own_mounts.close()
