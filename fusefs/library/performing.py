"""Running commands and other long work in a session, where each step is one operation."""

import os
from collections.abc import Callable
from functools import partial

from fusefs.commands.command import Access, Request
from fusefs.commands.context import Context
from fusefs.jobs import Job, Output, Result, Steps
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
    job, operate = Job(steps), session.call if may_change else session.run

    with session.lock:
        try:
            while not job.is_done:
                step = operate(partial(next, job, None), names=names)
                if write and isinstance(step, Output):
                    write(step.data)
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
