"""A soak: several users work on one mount, whose daemon is killed again and again."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from pathlib import Path

from tests.cli.running import run_cli
from tests.soak.users import USERS, sync


def soak(mounted, seconds, seed, longest_round_seconds=60):
    """Return what was done, by name. After each kill, fsck and every user must be content."""
    rng, counts = random.Random(seed), Counter()
    run_cli("set", mounted.path, "auto_snapshot=5s", "keep=last:4", "-y")
    users = [kind(mounted.path, seed) for kind in USERS]
    sync(mounted.path)
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        _work_until_killed(mounted, users, rng.uniform(0.1, 1) * longest_round_seconds, counts)
        mounted.clear()
        run_cli("fsck", mounted.image)
        mounted.mount()
        for user in users:
            user.verify()
    mounted.unmount()
    run_cli("fsck", mounted.image)
    return counts


def _work_until_killed(mounted, users, seconds, counts):
    killed = threading.Event()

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
