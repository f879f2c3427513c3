"""What the tests of many readers share."""

import contextlib
import math
import os
import random
import re
import threading

import fusefs
from tests.cli.running import TIMEOUT_SECONDS
from tests.mount.mounts import wait_until

URL = "s3://data/image"
MIB = 1 << 20


def noise(seed, size_bytes):
    return random.Random(str(seed)).randbytes(size_bytes)


def publish(files, url=URL, **options):
    with fusefs.open(url, create=True, **options) as volume:
        for name, data in files.items():
            (volume.root / name).parent.mkdir(parents=True, exist_ok=True)
            (volume.root / name).write_bytes(data)
    return files


def read_at(path, offset, size_bytes=4096):
    """The kernel reads nothing ahead, and keeps no copy."""
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        return os.pread(file.fileno(), size_bytes, offset)


class Gate:
    """Notes a LoopbackStore's GETs of data, and as a context manager holds them back."""

    def __init__(self, server):
        self.gets = []
        self._objects = server.objects
        self._held_count = math.inf
        self._open = threading.Event()
        self._open.set()
        server.answer = self._pass

    def __enter__(self):
        self.gets.clear()
        self._open.clear()

    def __exit__(self, *_):
        self._open.set()

    @contextlib.contextmanager
    def holding_only_the_first(self):
        self._held_count = 1
        with self:
            yield

    def asked_bytes(self):
        ranges = [re.findall(r"\d+", text) for _, text in list(self.gets)]
        return sum(int(last) + 1 - int(first) for first, last in ranges)

    def unfetched_offset(self, data):
        """A place in these incompressible bytes that no noted GET has asked for."""
        for offset in range(len(data) // 2, len(data), 64 << 10):
            piece = data[offset : offset + 32]
            if self._places_of(piece) and not self.has_asked_for(piece):
                return offset
        raise AssertionError("all of it has been fetched")

    def has_asked_for(self, piece):
        asked = [(key, *map(int, re.findall(r"\d+", text))) for key, text in list(self.gets)]
        places = self._places_of(piece)
        return any(key in places and first <= places[key] <= last for key, first, last in asked)

    def _places_of(self, piece):
        objects = list(self._objects.items())
        return {key: at for key, content in objects if (at := content.find(piece)) >= 0}

    def wait_for(self, count):
        wait_until(lambda: len(self.gets) >= count)

    def _pass(self, request):
        if request.command == "GET" and "/data/" in request.key:
            self.gets.append((request.key, request.headers["Range"]))
            if len(self.gets) <= self._held_count:
                self._open.wait(TIMEOUT_SECONDS)
