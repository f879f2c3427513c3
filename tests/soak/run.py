"""A soak: several users work on one mount, whose daemon is killed again and again."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path

from tests.cli.running import run_cli
from tests.soak.commanders import Archivist, Keeper, Merger, Pusher, Syncer
from tests.soak.users import Builder, Database, Disk, Editor, Logger, sync


class Door:
    """Any number may pass it at a time. To shut it is to wait for them, and keep others out."""

    def __init__(self):
        self._entrance, self._changed, self._inside = threading.Lock(), threading.Condition(), 0

    @contextmanager
    def passed(self):
        with self._entrance, self._changed:
            self._inside += 1
        try:
            yield
        finally:
            with self._changed:
                self._inside -= 1
                self._changed.notify()

    @contextmanager
    def shut(self):
        with self._entrance:
            with self._changed:
                self._changed.wait_for(lambda: not self._inside)
            yield


class Site:
    """What the users share. Their forks, backups and folders of the host lie beside the image."""

    def __init__(self, mounted, seed):
        self.root, self.image, self.scratch = mounted.path, mounted.image, mounted.image.parent
        self.seed, self.counts, self.door = seed, Counter(), Door()
        self.killed = threading.Event()
        self.digests = {}  # Of the snapshots that must not change, by name.


def soak(mounted, seconds, seed, longest_round_seconds=60):
    """Return what was done, by name. After each kill, fsck and every user must be content."""
    rng, site = random.Random(seed), Site(mounted, seed)
    counts = site.counts
    run_cli("set", mounted.path, "auto_snapshot=5s", "keep=last:4", "-y")
    users = [kind(site) for kind in (Editor, Logger, Disk, Database, Builder)]
    # The first to verify finishes a purge that was cut short, before a fork can meet its secret.
    users += [Archivist(site), Keeper(site), Syncer(site), Merger(site)]
    users += [Pusher(site, name) for name in ("Pusher1", "Pusher2")]
    sync(mounted.path)
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        _work_until_killed(mounted, users, rng.uniform(0.1, 1) * longest_round_seconds, site)
        mounted.clear()
        run_cli("fsck", mounted.image)
        mounted.mount()
        for user in users:
            user.verify()
    mounted.unmount()
    run_cli("fsck", mounted.image)
    return counts


def _work_until_killed(mounted, users, seconds, site):
    killed, counts = site.killed, site.counts
    killed.clear()

    def work(user):
        try:
            while not killed.is_set():
                user.step()
                counts[f"steps of {user.folder.name}"] += 1
        except Exception:
            if not killed.is_set():
                raise

    with ThreadPoolExecutor(len(users)) as pool:
        jobs = [pool.submit(work, user) for user in users]
        try:
            wait(jobs, seconds, FIRST_COMPLETED)
            status = Path(f"/proc/{mounted.pid}/status").read_text()
        finally:
            killed.set()
            mounted.kill()
    for job in jobs:
        job.result()
    peak_kib = int(status.partition("VmHWM:")[2].split()[0])
    counts["MiB at most in a daemon"] = max(counts["MiB at most in a daemon"], peak_kib >> 10)
    counts["kills"] += 1
