"""From a command line to a running daemon.

The daemon is forked first, before any thread starts, and keeps the terminal until the folder is
mounted. So it asks for the passphrase and reports its own failures, and its parent only waits.
"""

import contextlib
import errno
import importlib.util
import os
import shlex
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from fusefs import origins
from fusefs.control import unmount
from fusefs.failures import naming
from fusefs.host import mount_table, processes
from fusefs.host.mount_table import FUSE_DEVICE
from fusefs.host.paths import make_folders
from fusefs.mount.daemon.options import Options
from fusefs.passphrase import PassphraseSource, erase_from_environment, prompt_for
from fusefs.storage.errors import OriginError
from fusefs.storage.location import for_many_readers, is_remote, is_shared

if TYPE_CHECKING:
    from fusefs.fs.file_system import FileSystem

_WITHOUT_MOUNT = "or use import, export, ls and cat, which need no mount"


def launch(
    image: str,
    folder: str,
    options: Options,
    warn: Callable[[str], None],
    *,
    foreground: bool,
    create: bool,
    encrypt: bool,
    max_bytes: int | None = None,
) -> int:
    """Return an exit code: in the caller once the folder is usable, and in the daemon last.

    What `create` has made is removed again if the mount fails.
    """
    passphrase = PassphraseSource(
        options.passfile, flag="-o passfile=FILE or --passfile", prompt=prompt_for(image)
    )
    erase_from_environment()
    _check_system()
    with contextlib.ExitStack() as unless_mounted:
        with naming(folder):
            mount_point = _prepare_folder(folder, unless_mounted if create else None)
        with naming(image):
            _check_cache_dir(mount_point, options)
        warnings = _what_it_hides(mount_point, options)
        _fill_standard_descriptors()
        terminal = None
        if not foreground:
            inherited = list(filter(os.get_inheritable, processes.own_descriptors()))
            ready_reader, ready_writer = os.pipe()
            if pid := os.fork():
                unless_mounted.pop_all()
                os.close(ready_writer)
                return _wait_until_usable(pid, ready_reader, mount_point)
            os.close(ready_reader)
            terminal = _Terminal(ready_writer, inherited)

        from fusefs.mount.daemon.lifetime import MountDaemon
        from fusefs.storage.limits import PAGE_SIZE

        def on_mounted() -> None:
            for line in filter(None, [*warnings, passphrase.warning_if_unused()]):
                warn(line)
            unless_mounted.pop_all()

        with naming(image):
            if create:
                secret = passphrase if encrypt or options.passfile is not None else None
                if _make_if_missing(image, secret, max_bytes, unless_mounted) and os.isatty(2):
                    # After a slip in its name, an empty folder would look like lost files.
                    warnings.append(f"made a new, empty image: {image}")
            fs = _open_file_system(image, options, passphrase, encrypt=encrypt)
            try:
                warnings += _reach_origin(fs, mount_point, options)
            except BaseException:
                fs.close()
                raise
            if max_bytes and not 0 <= max_bytes - (fs.usage().max_bytes or 0) < PAGE_SIZE:
                warnings.append("--size is ignored, since the image exists: use `fusefs resize`")
            if create:  # Another mount, which lost the race for the image, may have removed it.
                os.makedirs(mount_point, exist_ok=True)
            daemon = MountDaemon(image, mount_point, options)
            return daemon.run(fs, on_mounted, terminal.leave if terminal else None)


def _make_if_missing(
    image: str,
    passphrase: PassphraseSource | None,
    max_bytes: int | None,
    unless_mounted: contextlib.ExitStack,
) -> bool:
    from fusefs.control.images.new_image import new_image
    from fusefs.control.images.opening import is_missing
    from fusefs.storage import Settings

    if is_missing(image):
        if passphrase:
            passphrase.confirm = True
        location = image if is_remote(image) else os.path.join(os.getcwd(), image)  # It moves to /.
        with contextlib.suppress(FileExistsError):
            unless_mounted.enter_context(
                new_image(location, Settings(), passphrase, max_bytes=max_bytes)
            )
            return True
    return False


def _open_file_system(
    image: str, options: Options, passphrase: PassphraseSource, *, encrypt: bool
) -> "FileSystem":
    from fusefs.control.images import opening
    from fusefs.fs.file_system import DEFAULT_CACHE_BYTES, FileSystem
    from fusefs.storage import Feature
    from fusefs.storage.sealing import has_feature

    io = opening.open_io(image, writable=not options.read_only)
    is_local_writer = io.writable and not io.is_remote
    is_for_origin = options.cache_dir and is_local_writer and has_feature(io, Feature.FORK)
    io = for_many_readers(
        io,
        slow_disk=options.slow_disk,
        cache_dir=None if is_for_origin else options.cache_dir,
        cache_dir_bytes=options.cache_dir_bytes,
    )
    if options.follow_seconds and not is_shared(io):
        io.close()
        raise OSError(
            errno.ENOTSUP,
            "follow needs a writer beside the reader, so an s3:// image, or a file on a local disk "
            "in the newest format (see `fusefs upgrade`): leave it out",
        )
    cache_bytes = options.cache_bytes or DEFAULT_CACHE_BYTES
    fs = FileSystem.open(io, passphrase=passphrase, cache_bytes=cache_bytes, origin=options.origin)
    if encrypt and not fs.store.header.encrypted:
        fs.close()
        raise OSError(
            errno.EEXIST, "it exists and is not encrypted: choose a new path, or drop --encrypt"
        )
    return fs


def _reach_origin(fs: "FileSystem", mount_point: str, options: Options) -> list[str]:
    """Return warnings. A fork mounts without its origin too, so that its own files can be read."""
    if fs.origin is None:
        warnings = [origins.UNUSED] * (options.origin is not None)
        if options.cache_dir and not fs.store.io._as_slow:
            warnings.append("it is a fork no more, so cache_dir is not used")
        return warnings
    fs.origin.read_through(options.slow_disk, options.cache_dir, options.cache_dir_bytes)
    try:
        origins.refuse_within(fs.origin.location(), mount_point)
        fs.origin.blocks.store()
    except OriginError as error:
        return [f"{error.strerror}. Until then, reading what it has not changed fails"]
    return []


def _check_cache_dir(mount_point: str, options: Options) -> None:
    """It also makes `cache_dir` absolute, since the daemon leaves its working folder."""
    if options.cache_dir is not None:
        options.cache_dir = os.path.realpath(os.path.expanduser(options.cache_dir))
        if mount_table.is_within(options.cache_dir, mount_point):
            raise OSError(errno.EDEADLK, "cache_dir lies in the mount point: choose another")


def _what_it_hides(mount_point: str, options: Options) -> list[str]:
    warnings = []
    with contextlib.suppress(OSError), os.scandir(mount_point) as names:
        if not options.nonempty and next(names, None):
            warnings.append(
                f"{mount_point} is not empty, and its files are hidden, not in the image, until it "
                "is unmounted: to take them in, unmount and use `fusefs import`"
            )
    with contextlib.suppress(OSError):
        if mount_table.is_within(os.getcwd(), mount_point):
            warnings.append(
                "this shell stays beneath the mount, where nothing that it writes is in the image: "
                f"enter the mount with `cd {shlex.quote(mount_point)}`"
            )
    return warnings


def _check_system() -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOSYS, f"mounting needs Linux: move there, {_WITHOUT_MOUNT}")
    if importlib.util.find_spec("pyfuse3") is None:
        raise OSError(errno.ENOSYS, f"pyfuse3 is not installed: install it, {_WITHOUT_MOUNT}")
    try:
        os.close(os.open(FUSE_DEVICE, os.O_RDWR))
    except OSError as error:
        remedy = (
            "ask for it to have mode 0666"
            if error.errno == errno.EACCES
            else "run `modprobe fuse` or give the container --device /dev/fuse"
        )
        message = f"cannot open {FUSE_DEVICE} ({error.strerror}): {remedy}, {_WITHOUT_MOUNT}"
        raise OSError(error.errno, message) from None


def _prepare_folder(folder: str, unless_mounted: contextlib.ExitStack | None) -> str:
    """Return the mount point's real path, after clearing a dead mount from it.

    With a stack on which to leave its removal, a missing one is made.
    """
    path = unmount.real_path_of(folder)
    while entry := mount_table.at(path):
        if not unmount.is_dead(entry):
            raise mount_table.taken(folder)
        unmount.detach(entry, lazily=True)
    if not folder or not os.path.lexists(path):
        if not (folder and unless_mounted):
            raise OSError(errno.ENOENT, "no such folder: make it, or add --create")
        make_folders(path, unless_mounted)
    if not os.path.isdir(path):
        raise OSError(errno.ENOTDIR, "not a folder: give IMAGE, and then a folder to mount it on")
    # The daemon would hang if it looked for a module in its own mount.
    if any(mount_table.is_within(os.path.realpath(own), path) for own in (__file__, os.__file__)):
        raise OSError(errno.EDEADLK, "fusefs itself is installed in there: choose another folder")
    sys.path[:] = [
        os.path.abspath(place)
        for place in sys.path
        if not mount_table.is_within(os.path.realpath(place), path)
    ]
    return path


def _fill_standard_descriptors() -> None:
    """If one were closed, the image could take its number, and the log would be written there."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


def _wait_until_usable(pid: int, ready_reader: int, mount_point: str) -> int:
    if os.read(ready_reader, 1):
        os.stat(mount_point)
        return 0
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if code <= 0:
        raise OSError(errno.ECHILD, f"the daemon ended as it started ({code}): try -f to see why")
    return code


class _Terminal:
    """What ties a new daemon to the command that started it."""

    def __init__(self, ready_writer: int, inherited: list[int]) -> None:
        self._ready_writer = ready_writer
        self._inherited = inherited
        for descriptor in inherited:
            # With auto_unmount, fusermount3 would keep them for as long as the mount lasts.
            os.set_inheritable(descriptor, descriptor <= 2)

    def leave(self, log_descriptor: int) -> None:
        """Let go of every inherited pipe, since its reader waits for the last writer."""
        os.setsid()
        null = os.open(os.devnull, os.O_RDWR)
        for descriptor in self._inherited:
            os.dup2(log_descriptor if descriptor == 2 else null, descriptor)
        os.close(null)
        with contextlib.suppress(BrokenPipeError):
            os.write(self._ready_writer, b"\1")
        os.close(self._ready_writer)
