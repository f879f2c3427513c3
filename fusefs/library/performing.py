"""Running commands and other long work in a session, where each step is one operation."""

import os
from collections.abc import Callable
from functools import partial

from fusefs.commands.command import Access, Request
from fusefs.commands.context import Context
from fusefs.jobs import Job, Result, Steps, finish
from fusefs.library.session import Session


def perform(
    session: Session,
    request: Request[Result],
    names: tuple[str, ...] = (),
    write: Callable[[bytes], object] | None = None,
) -> Result:
    """Run a command. An OSError that names no file is given these names."""
    steps = _naming(request.steps(Context(session.fs, session.handles, ())), names)
    return run_steps(
        session, steps, may_change=request.command.needs.access is Access.WRITE, write=write
    )


def run_steps(
    session: Session,
    steps: Steps[Result],
    names: tuple[str, ...] = (),
    *,
    may_change: bool = True,
    write: Callable[[bytes], object] | None = None,
) -> Result:
    """Run long work. Signals are handled between its steps, and other threads wait."""
    with session.lock:
        return finish(_as_operations(session, steps, names, may_change), write=write)


def steps_in(session: Session, request: Request[Result], /) -> Steps[Result]:
    """A command's steps, for a caller that holds the lock and serves its streams."""
    steps = request.steps(Context(session.fs, session.handles, ()))
    return _as_operations(session, steps, (), request.command.needs.access is Access.WRITE)


def _as_operations(
    session: Session, steps: Steps[Result], names: tuple[str, ...], may_change: bool
) -> Steps[Result]:
    job, operate = Job(steps), session.call if may_change else session.run
    try:
        while not job.is_done:
            job.answer((yield operate(partial(next, job, None), names=names)))
    except BaseException:
        if not (session.closed or session.is_parents or session.is_busy):
            session.run(job.cancel)
        raise
    return job.result


def _naming(steps: Steps[Result], names: tuple[str, ...]) -> Steps[Result]:
    try:
        return (yield from steps)
    except OSError as error:
        if len(names) > 1:
            error.filename, error.filename2 = names
        elif error.filename or names:
            error.filename = os.fsdecode(error.filename or names[0])
        raise
