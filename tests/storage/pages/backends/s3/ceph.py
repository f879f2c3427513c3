"""A private Ceph cluster with a RADOS Gateway, in memory and on loopback only."""

import subprocess
import uuid
from typing import ClassVar

from tests.storage.pages.backends.s3.gateway import START_SECONDS, USERS, Gateway, free_port

_CAPACITY_BYTES = 8 << 30
_CONFIGURATION = """
[global]
fsid = {fsid}
mon host = [v2:127.0.0.1:{monitor_port}]
public addr = 127.0.0.1
cluster addr = 127.0.0.1
ms bind msgr1 = false
auth cluster required = none
auth service required = none
auth client required = none
ms mon client mode = crc
run dir = {folder}
admin socket =
crash dir = {folder}
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
mon data = {folder}/monitor
mon data avail crit = 0
mon allow pool size one = true
paxos propose interval = 0.05
osd data = {folder}/osd
osd objectstore = memstore
memstore device bytes = {capacity_bytes}
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default min size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
rgw data = {folder}
rgw frontends = beast endpoint=127.0.0.1:{gateway_port}
rgw thread pool size = 32
rgw override bucket index max shards = 1
"""


class Ceph(Gateway):
    programs = ("ceph", "ceph-mon", "ceph-osd", "monmaptool", "radosgw", "radosgw-admin")
    reader: ClassVar = {"AWS": ["arn:aws:iam:::user/reader"]}

    def _start(self) -> None:
        fsid, monitor_port = str(uuid.uuid4()), free_port()
        (self._folder / "osd").mkdir()
        (self._folder / "ceph.conf").write_text(
            _CONFIGURATION.format(
                fsid=fsid,
                folder=self._folder,
                monitor_port=monitor_port,
                gateway_port=self.port,
                capacity_bytes=_CAPACITY_BYTES,
            )
        )
        monitors, address = str(self._folder / "monitors"), f"[v2:127.0.0.1:{monitor_port}]"
        self._run("monmaptool", "--create", "--fsid", fsid, "--addv", "a", address, monitors)
        self._run("ceph-mon", "--mkfs", "-i", "a", "--monmap", monitors)
        self._serve("ceph-mon", "-i", "a")
        disk = str(uuid.uuid4())
        self._run("ceph", "osd", "new", disk)
        self._run("ceph-osd", "--mkfs", "-i", "0", "--osd-uuid", disk)
        self._serve("ceph-osd", "-i", "0")
        self._wait_for(self._serve("radosgw"))
        for user in USERS:
            keys = (f"--access-key={user}", f"--secret-key={user}-secret", "--max-buckets=0")
            self._run("radosgw-admin", "user", "create", "--uid", user, "--display-name=x", *keys)

    def _command(self, program: str, *arguments: str) -> list[str]:
        return [program, "-c", str(self._folder / "ceph.conf"), *arguments]

    def _run(self, *command: str) -> None:
        done = subprocess.run(
            self._command(*command), capture_output=True, text=True, timeout=START_SECONDS
        )
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed: {done.stderr}")

    def _serve(self, *command: str) -> subprocess.Popen[bytes]:
        return self._spawn(*self._command(*command, "-f"))
