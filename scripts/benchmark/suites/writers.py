"""Many jobs that push to one image in a Ceph bucket that is 30 ms away, and the cost of a push."""

import importlib
import os
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from subprocess import PIPE, Popen
from unittest.mock import patch

import fusefs
from scripts.benchmark import noise
from scripts.benchmark.bench import Bench, announce
from scripts.benchmark.distance import Distance
from scripts.benchmark.errors import require
from scripts.benchmark.processes import timed
from scripts.benchmark.systems.fusefs import fusefs as run_fusefs
from scripts.benchmark.table import Table
from tests.storage.pages.backends.s3.ceph import Ceph
from tests.storage.pages.backends.s3.gateway import aws_environment, inherited_settings

_DELAY_SECONDS = 0.03
_JOBS, _FILE_BYTES, _EDITS, _FILES_PER_FOLDER = 16, 10_000, 10, 1000
_ONE, _MANY = "One process", f"{_JOBS} jobs"


def measure(bench: Bench) -> Iterator[Table]:
    require(not Ceph.missing_programs(), "Ceph is not installed: run `scripts/bench writers`")
    with Ceph() as store, Distance(store.port, _DELAY_SECONDS) as distance:
        store.client().create_bucket(Bucket="writers")
        yield from _jobs(bench, store.port, distance)
        yield _edits(bench, store.port, distance)


@contextmanager
def _reaching(bench: Bench, port: int) -> Iterator[None]:
    with patch.dict(os.environ):
        for setting in inherited_settings():
            del os.environ[setting]
        os.environ.update(aws_environment(port), XDG_STATE_HOME=str(bench.scratch / "state"))
        yield


def _new_url() -> str:
    return f"s3://writers/{uuid.uuid4().hex}"


def _jobs(bench: Bench, port: int, distance: Distance) -> Iterator[Table]:
    count = bench.scaled(100)

    def column(name: str) -> dict[str, float]:
        url = _new_url()
        with _reaching(bench, port):
            fusefs.open(url, create=True).close()
        works = [(url, "fork", job * count, (job + 1) * count) for job in range(_JOBS)]
        if name == _ONE:
            works = [(url, "open", 0, _JOBS * count)]
        with _reaching(bench, distance.port):
            before = distance.request_count
            seconds, started_seconds = _side_by_side(works)
            requests = distance.request_count - before
        with _reaching(bench, port), fusefs.open(url, readonly=True) as fs:
            for number in range(_JOBS * count):
                data = (fs.root / f"results/{number}").read_bytes()
                require(data == _content(number), f"file {number} did not land")
        return {
            "Seconds": seconds,
            "Seconds, with the start of Python": started_seconds,
            "Requests": requests,
        }

    title = f"{_JOBS * count:,} files of 10 KB"
    table = bench.interleave(Table(title), [_ONE, _MANY], column)
    table.add_ratio("Ratio", _MANY, _ONE)
    table.note = "Each job has a temporary fork. The jobs and the store share this machine's cores."
    yield table
    rates = Table("One origin is full at")
    rate = 60 * _JOBS / table.medians("Seconds")[_MANY]
    rates.add("Pushes a minute", {f"Temporary forks of {count:,} files each": rate})
    yield rates


def _content(number: int) -> bytes:
    return bytes(noise.at(number * _FILE_BYTES, _FILE_BYTES))


def run_job(url: str, way: str, start: str, stop: str) -> None:
    """It loads all that it needs, says so, and starts when its input ends."""
    importlib.import_module("fusefs.storage.pages.backends.s3.bucket")
    opening, _ = getattr(fusefs, way), _content(0)
    print(flush=True)
    sys.stdin.read()
    with opening(url) as fs:
        (fs.root / "results").mkdir(exist_ok=True)
        for number in range(int(start), int(stop)):
            (fs.root / f"results/{number}").write_bytes(_content(number))


def _side_by_side(works: Sequence[Sequence[object]]) -> tuple[float, float]:
    """The seconds until all have ended: from when all were loaded, and from their start.

    They are no workers of `multiprocessing`, in which the library commits after each call.
    """
    program = f"import sys, {__name__} as suite; suite.run_job(*sys.argv[1:])"
    started_at, jobs = time.monotonic(), []
    with ExitStack() as stack:
        for work in works:
            command = [sys.executable, "-P", "-c", program, *map(str, work)]
            jobs.append(stack.enter_context(Popen(command, stdin=PIPE, stdout=PIPE)))
            stack.callback(jobs[-1].kill)
        require(all(job.stdout and job.stdout.readline() for job in jobs), "a job did not start")
        ready_at = time.monotonic()
        for job in jobs:
            assert job.stdin
            job.stdin.close()
        require(all(job.wait() == 0 for job in jobs), "a job failed")
        return time.monotonic() - ready_at, time.monotonic() - started_at


def _edits(bench: Bench, port: int, distance: Distance) -> Table:
    counts = {
        f"{it:,} files": it for it in (bench.scaled(1000, _EDITS), bench.scaled(10**6, _EDITS))
    }
    urls = {name: _new_url() for name in counts}
    with _reaching(bench, port):
        for name, count in counts.items():
            announce(f"writing {name}")
            with fusefs.open(urls[name], create=True) as fs:
                for number in range(count):
                    if not number % _FILES_PER_FOLDER:
                        (fs.root / _path_of(number)).parent.mkdir()
                    (fs.root / _path_of(number)).write_bytes(b"%d\n" % number)

    def column(name: str) -> dict[str, float]:
        image, text = Path(bench.new_folder(), "fork.img"), uuid.uuid4().hex
        figures: dict[str, float] = {}
        paths = [_path_of(it) for it in range(0, counts[name], counts[name] // _EDITS)]
        with _reaching(bench, distance.port):
            run_fusefs("fork", "create", urls[name], image)
            with fusefs.open(image) as fs:
                for path in paths:
                    (fs.root / path).write_text(text)
            before = distance.request_count
            with timed(figures, "Seconds"):
                run_fusefs("push", image)
            figures["Requests"] = distance.request_count - before
        with _reaching(bench, port), fusefs.open(urls[name], readonly=True) as fs:
            require(all((fs.root / it).read_text() == text for it in paths), "an edit is missing")
        return figures

    table = bench.interleave(Table("A push of ten edits"), list(counts), column)
    table.add_ratio("Ratio", *reversed(counts))
    table.note = "The edits are spread evenly over the tree, and the command starts with no cache."
    return table


def _path_of(number: int) -> str:
    return f"{number // _FILES_PER_FOLDER}/{number}"
