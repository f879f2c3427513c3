"""A destination on another machine, and what serves it there, over one connection.

The command that ssh runs is fixed, and the image's path follows in a frame, so no shell reads it.
After a greeting, the frames are those of the control socket. Each REQUEST names a method of
Destination and gets a RESULT or an ERROR. A stream follows its request as DATA, up to an empty one.
INPUT asks for the passphrase.
"""

import errno
import os
import re
import subprocess
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import IO, Any, Self

from fusefs.commands.backup import Digests, ImageInventory
from fusefs.control.backup.destination import LocalDestination, Opened
from fusefs.control.socket import wire
from fusefs.control.socket.wire import Frame
from fusefs.storage import Settings
from fusefs.storage.location import is_remote
from fusefs.stream.frames import FrameReader, FrameWriter
from fusefs.transfer.chunks import ChunkReader

SERVE = "backup --serve"

_GREETING = b"fusefs backup 1\n"
_MAX_NOISE_BYTES = 1 << 20  # What a login script may print before it.
_MAX_FRAME_BYTES = 1 << 30
_EXIT_SECONDS = 10
_HOST_AND_PATH = re.compile(r"((?:[^/:\[]*@)?)(?:\[([^/\]]+)\]|([^/:]+)):(.*)", re.DOTALL)


def split_host(destination: str) -> tuple[str, str] | None:
    """As for scp, a colon before any slash ends a host's name."""
    found = None if is_remote(destination) else _HOST_AND_PATH.fullmatch(destination)
    if not found:
        return None
    host, path = found[1] + (found[2] or found[3]), found[4]
    if path.startswith("//"):
        problem = "no such kind of address is known: write HOST:PATH, or s3://bucket/prefix"
    elif os.path.lexists(destination):
        problem = "it names both a host and a file here: for the file, start with ./"
    elif host.startswith("-") or not path:
        problem = "write HOST:PATH, with the image's path, or start with ./ for a file here"
    else:
        return host, path
    raise OSError(errno.EINVAL, problem, destination)


class _Line:
    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming, self._outgoing = incoming, outgoing

    def put(self, data: bytes) -> None:
        self._outgoing.write(data)
        self._outgoing.flush()

    def send(self, kind: Frame, value: Any) -> None:
        self.put(wire.encode(kind, value))

    def receive(self, *kinds: Frame) -> tuple[Frame, Any]:
        number, size_bytes = wire.HEADER.unpack(self._read(wire.HEADER.size))
        if number not in kinds or size_bytes > _MAX_FRAME_BYTES:
            raise OSError(errno.EPROTO, "the other end is out of step: use the same fusefs there")
        return Frame(number), wire.decode(Frame(number), self._read(size_bytes))

    def _read(self, size_bytes: int) -> bytes:
        if len(data := self._incoming.read(size_bytes)) < size_bytes:
            raise OSError(
                errno.ECONNRESET, "the connection was lost: run the backup again to go on"
            )
        return data


class RemoteDestination:
    def __init__(
        self,
        shell: Sequence[str],
        host: str,
        program: str,
        path: str,
        passphrase: Callable[[], str],
    ) -> None:
        """`shell` is such as ssh, and `program` is what the host's shell calls fusefs."""
        self._words = [*shell, host, f"{program} {SERVE}"]
        self._path, self._label, self._passphrase = path, f"{host}:{path}", passphrase

    def __enter__(self) -> Self:
        pipe = subprocess.PIPE
        self._process = process = subprocess.Popen(self._words, stdin=pipe, stdout=pipe)
        assert process.stdin and process.stdout
        self._input, self._output = process.stdin, process.stdout
        self._line = _Line(self._output, self._input)
        return self

    def __exit__(self, *_: object) -> None:
        """The end of its input tells the other end to clear up."""
        with suppress(OSError):
            self._input.close()
        try:
            self._process.wait(_EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.terminate()
        self._output.close()

    def open(self, source: ImageInventory, encrypts: bool) -> Opened:
        self._await_greeting()
        opened: Opened = self._call("open", [os.fsencode(self._path), source, encrypts])
        return opened

    def receive(self, keep_secret: bool, records: Iterable[bytes]) -> list[str]:
        warnings: list[str] = self._call("receive", [keep_secret], records)
        return warnings

    def read_back(self, uuids: list[bytes]) -> Digests:
        digests: Digests = self._call("read_back", [uuids])
        return digests

    def _await_greeting(self) -> None:
        left_bytes = _MAX_NOISE_BYTES
        while line := self._output.readline(left_bytes):
            if line.endswith(_GREETING):
                return
            left_bytes -= len(line)
        raise OSError(
            errno.EHOSTUNREACH,
            "fusefs did not start there: check that you can log in and that it is version 1.2 or "
            "later, and if it is not on the PATH give --remote-fusefs",
            self._label,
        )

    def _call(self, name: str, arguments: list[Any], records: Iterable[bytes] | None = None) -> Any:
        line = self._line
        with suppress(BrokenPipeError):  # Its last words are still there to be read.
            line.send(Frame.REQUEST, [name, *arguments])
            if records is not None:
                frames = FrameWriter(lambda data: line.send(Frame.DATA, data), Settings(), None)
                for data in records:
                    frames.write(data)
                line.send(Frame.DATA, b"")
        while True:
            try:
                kind, value = line.receive(Frame.RESULT, Frame.ERROR, Frame.INPUT)
            except OSError as error:
                error.filename = self._label
                raise
            if kind is Frame.RESULT:
                return value
            if kind is Frame.ERROR:
                raise OSError(*value[:2], self._label)
            with suppress(BrokenPipeError):
                line.send(Frame.RESULT, self._passphrase())


def serve(incoming: IO[bytes], outgoing: IO[bytes]) -> bool:
    """Until the input ends. Returns whether all went well: the client reports what did not."""
    line, destination = _Line(incoming, outgoing), None

    @cache
    def passphrase() -> str:
        line.send(Frame.INPUT, None)
        return str(line.receive(Frame.RESULT)[1])

    def records() -> Iterator[bytes]:
        reader = ChunkReader(iter(lambda: line.receive(Frame.DATA)[1], b""))
        yield from FrameReader(lambda size: reader.read(len(reader.peek(size))), passphrase)

    line.put(_GREETING)
    try:
        while True:
            result: object
            match line.receive(Frame.REQUEST)[1]:
                case ["open", bytes(path), source, bool(encrypts)]:
                    image = os.path.expanduser(os.fsdecode(path))
                    destination = LocalDestination(image, passphrase, lambda _: None)
                    result = destination.open(source, encrypts)
                case ["receive", bool(keep_secret)] if destination:
                    result = destination.receive(keep_secret, records())
                case ["read_back", list(uuids)] if destination:
                    result = destination.read_back(uuids)
                case _:
                    raise OSError(errno.ENOSYS, "fusefs is too old there: upgrade it")
            line.send(Frame.RESULT, result)
    except OSError as error:
        if error.errno == errno.ECONNRESET and not error.filename:
            return True
        line.put(wire.encode_error(error))
        return False
