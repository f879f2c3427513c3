"""The way to a running trial's steps: a socket, on which a helper of its `run` takes commands.

A guarded command can reach neither the state nor the daemon, and a hook should not wait for our
modules to load. So the client only sends its words, and prints the reply. It imports very little.
"""

import _socket
import os

from fusefs.host import sockets

VARIABLE = "FUSEFS_TRIAL_SOCKET"
ACTIONS = ("snapshot", "log", "rollback", "diff")

# An exit code, standard output and standard error.
Reply = tuple[int, bytes, bytes]


def prefix_of(folder: str) -> str:
    """How the names of a folder's sockets start. They end at random."""
    status = os.stat(folder)
    return f"fusefs-trial/{status.st_dev:x}.{status.st_ino:x}/"


def addresses_of(folder: str) -> list[str]:
    try:
        prefix = prefix_of(folder).encode()
    except OSError:
        return []
    return [os.fsdecode(name) for name in sockets.abstract_names() if name.startswith(prefix)]


def state_setting() -> str:
    """It is equal for two commands that find the same state for a folder."""
    return repr([os.environ.get(name) for name in ("XDG_STATE_HOME", "HOME")])


def call(address: str, fields: list[str]) -> Reply | None:
    """None if the request is not for that trial. Raises OSError if nobody answers."""
    connection = _socket.socket(_socket.AF_UNIX)
    try:
        connection.connect(b"\0" + os.fsencode(address))
        if sockets.peer_uid(connection) != os.geteuid():
            raise ConnectionRefusedError
        connection.sendall(os.fsencode("\0".join(fields)))
        connection.shutdown(_socket.SHUT_WR)
        head, newline, body = read_all(connection).partition(b"\n")
    finally:
        connection.close()
    if newline and not head:
        return None
    code, output_bytes, total_bytes = map(int, head.split()) if newline else (0, 0, -1)
    if len(body) != total_bytes:
        raise ConnectionResetError
    return code, body[:output_bytes], body[output_bytes:]


def encode(reply: Reply | None) -> bytes:
    if reply is None:
        return b"\n"
    code, output, errors = reply
    return b"%d %d %d\n%s%s" % (code, len(output), len(output) + len(errors), output, errors)


def read_all(connection: _socket.socket) -> bytes:
    return b"".join(iter(lambda: connection.recv(1 << 16), b""))
