"""One writer and eight following readers, each a process, on each real store."""

import contextlib
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tests.cli.running import TIMEOUT_SECONDS, run_cli
from tests.mount.mounts import wait_until, write_durably
from tests.storage.pages.backends.s3.gateway import aws_environment

READERS = 8
GRACE_SECONDS = 10
MARK = "generation"


class Writer:
    """It commits only at the end of a generation. `states` has each one's files."""

    def __init__(self, mounted):
        self.mounted = mounted
        self.states = [{MARK: b"0"}]
        self._generator = random.Random(0)
        for folder in "abc":
            (mounted.path / folder).mkdir()
        write_durably(mounted.path / MARK, b"0")

    def change(self):
        generator, root, files = self._generator, self.mounted.path, dict(self.states[-1])
        for _ in range(8):
            name, other = (f"{generator.choice('abc')}/{generator.randrange(8)}" for _ in "12")
            data = generator.randbytes(generator.choice((10, 3000, 90_000, 400_000)))
            action = generator.choice(("write", "patch", "rename", "delete"))
            if name not in files or action == "write":
                (root / name).write_bytes(data)
                files[name] = data
            elif action == "patch":
                with (root / name).open("r+b") as file:
                    file.write(data[:5000])
                files[name] = data[:5000] + files[name][len(data[:5000]) :]
            elif action == "rename":
                (root / name).replace(root / other)
                files[other] = files.pop(name)
            else:
                (root / name).unlink()
                del files[name]
        return files

    def commit(self):
        mark = b"%d" % len(self.states)
        self.states.append(self.change() | {MARK: mark})
        write_durably(self.mounted.path / MARK, mark)


class Reader:
    """Between two equal marks, the whole tree must be that generation's."""

    def __init__(self, mounted, states):
        self.mounted, self.verified = mounted, set()
        self._states, self._mark = states, 0

    def watch(self, stop):
        while not stop.wait(0.05):
            first, files = self._read_mark(), None
            # A name that was listed is missing only if the state has moved on.
            with contextlib.suppress(FileNotFoundError):
                files = self._read_all()
            if self._read_mark() == first:
                assert files == self._states[first]
                self.verified.add(first)

    def _read_mark(self):
        earlier, self._mark = self._mark, int((self.mounted.path / MARK).read_bytes())
        assert self._mark >= earlier
        return self._mark

    def _read_all(self):
        root = self.mounted.path
        names = [f"{folder}/{name}" for folder in "abc" for name in os.listdir(root / folder)]
        return {name: (root / name).read_bytes() for name in (*names, MARK)}


def test_readers_see_only_committed_states_through_churn_clean_up_and_a_killed_writer(
    gateway, proxy, bucket_name, url, mounts, tmp_path
):
    gateway.allow(bucket_name, "s3:GetObject")
    grace = {"FUSEFS_S3_GRACE_SECONDS": str(GRACE_SECONDS)}
    writer = Writer(mounts.mount(url, "--create", "-o", "commit=3600", env=grace))

    def mount_reader(number):
        options = "ro,follow=0.2" + f",cache_dir={tmp_path}/cache" * (number % 2)
        path, elsewhere = tmp_path / f"reader{number}", aws_environment(gateway.port, "reader")
        path.mkdir()
        return Reader(mounts.mount(url, "-o", options, path=path, env=elsewhere), writer.states)

    def churn():
        for pause_seconds in (0, 0.1, 0.3, 0):
            writer.commit()
            time.sleep(pause_seconds)
        last = len(writer.states) - 1
        wait_until(lambda: have_verified(last))

    def have_verified(generation):
        for watch in watches:
            if watch.done():
                watch.result()
        return all(generation in reader.verified for reader in readers)

    def kill_in_a_commit(request):
        if request.method == "PUT" and "/data/" in request.path:
            writer.mounted.kill()
            return "lost reply"
        return None

    def has_cleaned_up():
        return any(each.method == "DELETE" and "/data/" in each.path for each in proxy.requests)

    stop = threading.Event()
    with ThreadPoolExecutor(READERS) as pool, contextlib.ExitStack() as stack:
        stack.callback(stop.set)
        readers = list(pool.map(mount_reader, range(READERS)))
        watches = [pool.submit(reader.watch, stop) for reader in readers]
        churn()
        run_cli("compact", writer.mounted.path)
        churn()

        writer.change()
        proxy.fault = kill_in_a_commit
        with contextlib.suppress(OSError):
            write_durably(writer.mounted.path / "never committed", os.urandom(1 << 20))
        writer.mounted.wait()
        proxy.fault = lambda request: None
        writer.mounted.mount()
        proxy.requests.clear()

        deadline = time.monotonic() + GRACE_SECONDS + TIMEOUT_SECONDS
        while not has_cleaned_up():
            assert time.monotonic() < deadline
            churn()
        run_cli("compact", writer.mounted.path)
        churn()
    for reader, watch in zip(readers, watches, strict=True):
        watch.result()
        assert reader.mounted.info()["follow_failure"] is None
