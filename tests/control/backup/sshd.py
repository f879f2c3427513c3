"""OpenSSH's server on loopback, which lets this user in with a key of its own."""

import os
import shlex
import shutil
import socket
import subprocess
from contextlib import contextmanager

from tests.mount.mounts import unavailable, wait_until


@contextmanager
def serving(folder):
    """Gives the command that reaches it as 127.0.0.1."""
    program = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
    if not program:
        unavailable("sshd is not installed")
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", 0o755, exist_ok=True)  # Where it drops its privileges.
    key = folder / "key"
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = [f"ListenAddress=127.0.0.1:{port}", f"AuthorizedKeysFile={key}.pub", "PidFile=none"]
    settings += ["StrictModes=no", "UsePAM=no", f"SetEnv=HOME={folder}"]
    words = [program, "-D", "-f", os.devnull, "-h", key, *(f"-o{each}" for each in settings)]
    with subprocess.Popen(words) as server:
        try:
            wait_until(lambda: _answers(port))
            trust = ["StrictHostKeyChecking=no", f"UserKnownHostsFile={folder}/hosts"]
            options = [f"-o{each}" for each in (*trust, "BatchMode=yes", "LogLevel=QUIET")]
            yield shlex.join(["ssh", "-F", os.devnull, "-i", str(key), "-p", str(port), *options])
        finally:
            server.terminate()


def _answers(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))
