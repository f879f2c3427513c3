"""The image that a backup goes to."""

import errno
import os
from collections.abc import Callable, Iterable
from typing import Protocol, TypedDict

from fusefs.commands.backup import Digests, ImageInventory, read_back, take_inventory
from fusefs.commands.retention import change_settings
from fusefs.commands.stream import receive_all
from fusefs.control import target
from fusefs.control.images.opening import holds_nothing, make_image
from fusefs.control.socket import address
from fusefs.failures import malformed, naming
from fusefs.host import mount_table
from fusefs.storage import Progress
from fusefs.storage.location import is_remote
from fusefs.storage.sealing import decode_sender
from fusefs.transfer.chunks import ChunkReader


class Opened(TypedDict):
    inventory: ImageInventory
    place: str
    is_new: bool


class Destination(Protocol):
    """Arguments and results are such as the control socket carries."""

    def open(self, source: ImageInventory, encrypts: bool) -> Opened:
        """A missing image is made like the source."""

    def receive(self, keep_secret: bool, records: Iterable[bytes]) -> list[str]:
        """When it returns its warnings, all is durable."""

    def read_back(self, uuids: list[bytes]) -> Digests: ...


class LocalDestination:
    def __init__(
        self, image: str, passphrase: Callable[[], str], progress: Callable[[Progress], object]
    ) -> None:
        self._image, self._passphrase, self._progress = image, passphrase, progress

    def open(self, source: ImageInventory, encrypts: bool) -> Opened:
        image, passphrase = self._image, self._passphrase
        with naming(image):
            if not is_remote(image) and os.path.isdir(image) and not _is_mount_point(image):
                problem = "it is a folder: give the backup a name, as in FOLDER/backup.img"
                raise OSError(errno.EISDIR, problem)
            if is_new := holds_nothing(image):
                if not (sender := decode_sender(source["header"])):
                    raise malformed("the source's header is unknown")
                make_image(image, sender[1], passphrase=passphrase if encrypts else None)
                target.run(image, change_settings(source["settings"]), passphrase=passphrase)
        inventory = target.run(image, take_inventory(), passphrase=passphrase)
        return {"inventory": inventory, "place": place_of(image), "is_new": is_new}

    def receive(self, keep_secret: bool, records: Iterable[bytes]) -> list[str]:
        request, read = receive_all(keep_secret), ChunkReader(records).read_some
        return target.run(self._image, request, passphrase=self._passphrase, read=read)

    def read_back(self, uuids: list[bytes]) -> Digests:
        request = read_back(uuids)
        return target.run(
            self._image, request, passphrase=self._passphrase, progress=self._progress
        )


def _is_mount_point(folder: str) -> bool:
    """A folder within a mount would stand for the whole of that image."""
    entry = mount_table.containing(real_path := os.path.realpath(folder))
    return bool(entry and entry.path == real_path)


def place_of(location: str) -> str:
    """Where an image lies, by whatever path or mount it is reached."""
    if daemon := target.find_daemon(location):
        daemon.close()
        keys = [
            name.split(b"/")[1].decode() for name in address.find_addresses(device=daemon.device)
        ]
    else:
        keys = [address.image_key(location)]
    return " ".join([os.uname().nodename, *keys])
