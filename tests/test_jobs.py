"""Job, and the drivers that are built on it."""

import pytest

from fusefs.jobs import Input, Job, Output, Pause, Turn, finish, outputs, translated
from fusefs.storage import Progress


def copying(log):
    try:
        yield Turn()
        total = 0
        while data := (yield Input(2)):
            total += len(data)
            yield Output(data.upper())
            yield Progress(total, 0)
        return total
    finally:
        log.append("ended")


def test_finish_serves_the_streams_and_gives_the_result():
    pieces, written, seen = iter([b"ab", b"c", b""]), [], []
    result = finish(copying([]), seen.append, write=written.append, read=lambda _: next(pieces))
    assert (result, written, seen) == (3, [b"AB", b"C"], [(2, 0), (3, 0)])


def test_an_answer_reaches_only_the_step_that_asked():
    def work():
        return [(yield 1), (yield 2)]

    with Job(work()) as job:
        for step in job:
            if step == 1:
                job.answer("first")
    assert job.result == ["first", None]


def test_leaving_a_job_cancels_it_through_every_wrapper():
    log = []
    with Job(translated(copying(log), lambda step: step)) as job:
        next(job)
        assert not log
    assert log == ["ended"] and not job.is_done


def test_a_failure_of_the_driver_cancels_the_work():
    log = []
    with pytest.raises(ZeroDivisionError):
        finish(copying(log), read=lambda _: 1 / 0)
    assert log == ["ended"]


def test_outputs_are_taken_one_at_a_time_and_none_is_empty():
    seen = []
    pieces = outputs(
        [Output(b""), Pause(0), Output(b"a"), Progress(1, 2), Output(b"b")], seen.append
    )
    assert (next(pieces), seen) == (b"a", [])
    assert (list(pieces), seen) == ([b"b"], [Progress(1, 2)])
