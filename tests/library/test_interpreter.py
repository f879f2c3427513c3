"""Signals that arrive in the middle of an operation."""

import signal
from contextlib import suppress

import pytest

import fusefs
from fusefs.fs import savepoints
from fusefs.fs.posix import content, namespace
from fusefs.library import interpreter
from tests.library.images import contents, contents_after_a_kill


@pytest.fixture(autouse=True)
def handlers():
    """A test may start with Ctrl-C ignored, and may set SIGTERM's handler."""
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture
def signal_in(monkeypatch):
    def arrange(module, name, *numbers):
        """The next call of the function gets the signals."""
        original = getattr(module, name)

        def signalled(*arguments, **options):
            monkeypatch.setattr(module, name, original)
            for number in numbers or [signal.SIGINT]:
                signal.raise_signal(number)
            return original(*arguments, **options)

        monkeypatch.setattr(module, name, signalled)

    return arrange


@pytest.mark.parametrize("step", [(content, "truncate"), (content, "write"), (namespace, "create")])
def test_ctrl_c_waits_for_a_small_write_and_loses_nothing(location, signal_in, step):
    with pytest.raises(KeyboardInterrupt), fusefs.open(location, create=True) as volume:
        (volume.root / "a").write_text("a")
        log = (volume.root / "log").open("w")
        log.write("buffered")
        signal_in(*step)
        (volume.root / "b").write_text("b")
    assert contents_after_a_kill(location) == {"a": b"a", "b": b"b", "log": b"buffered"}


@pytest.mark.parametrize("mode", ["ab", "w+b"])
def test_an_interrupted_buffer_writes_nothing_twice(volume, signal_in, mode):
    with (volume.root / "log").open(mode, buffering=4) as log:
        log.write(b"one")
        signal_in(content, "write")
        with pytest.raises(KeyboardInterrupt):
            log.write(b"two")
        log.write(b"end")
    assert contents(volume.root) == {"log": b"onetwoend"}


def test_long_operations_stop_between_their_steps(volume, signal_in):
    signal_in(content, "write")
    with pytest.raises(KeyboardInterrupt):
        (volume.root / "large").write_bytes(b"x" * (4 << 20))
    assert (volume.root / "large").read_bytes() == b"x" * (1 << 20)
    (folder := volume.root / "folder").mkdir()
    for number in range(200):
        (folder / str(number)).touch()
    signal_in(namespace, "unlink")
    with pytest.raises(KeyboardInterrupt):
        folder.rmtree()
    assert 100 < len(contents(folder)) < 200
    folder.rmtree()


@pytest.mark.parametrize(("step", "kept"), [("begin", {}), ("end", {"a": b""})])
def test_ctrl_c_at_a_transactions_edge_leaves_none_open(volume, location, signal_in, step, kept):
    signal_in(savepoints, step)
    with pytest.raises(KeyboardInterrupt), volume.transaction():
        (volume.root / "a").touch()
    volume.close()
    assert contents_after_a_kill(location) == kept


def test_every_handler_runs_and_may_close_the_volume(volume, location, signal_in):
    signal.signal(signal.SIGTERM, lambda *_: volume.close())
    signal_in(namespace, "create", signal.SIGINT, signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt):
        (volume.root / "a").touch()
    assert volume.closed
    assert contents_after_a_kill(location) == {"a": b""}


def test_a_second_ctrl_c_ends_an_operation_that_hangs(location, signal_in, monkeypatch):
    times = iter([0, 0, 10, 10])
    monkeypatch.setattr(interpreter, "monotonic", lambda: next(times))
    with suppress(OSError), fusefs.open(location, create=True) as volume:
        signal_in(namespace, "create", signal.SIGINT, signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            (volume.root / "a").touch()
    assert next(times, None) is None
    assert contents_after_a_kill(location) == {}
