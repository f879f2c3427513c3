"""Serving the control socket: each client's request runs a step at a time between FUSE requests."""

import contextlib
import errno
import logging
import os
import socket
from collections.abc import Callable
from typing import Any

import trio

from fusefs.commands.context import Context
from fusefs.control.socket import address, wire
from fusefs.control.socket.incoming import accept, has_type
from fusefs.control.socket.wire import Frame
from fusefs.failures import malformed
from fusefs.fs.file_system import FileSystem
from fusefs.host import guarded, sockets
from fusefs.jobs import Input, Job, Mappings, Output, Pause, Step, Turn
from fusefs.mount.daemon.channel import Channel, ClientGoneError
from fusefs.mount.daemon.live_mount import LiveMount
from fusefs.mount.wire.committer import Committer
from fusefs.storage import Progress
from fusefs.storage.location import is_behind, is_shared

_log = logging.getLogger(__name__)

_ACCEPT_RETRY_SECONDS = 0.1


def _refusal(connection: socket.socket) -> str | None:
    if sockets.peer_uid(connection) not in (0, os.geteuid()):
        return "the mount takes commands only from its owner"
    if guarded.is_guarded(sockets.peer_pid(connection)) and not guarded.is_guarded():
        return "a mount takes no commands from a guarded run: leave the trial first"
    return None


class ControlServer:
    def __init__(
        self,
        fs: FileSystem,
        mount: LiveMount,
        committer: Committer,
        image_key: str,
        *,
        is_unmounted: Callable[[], bool],
        after_step: Callable[[], None],
        stop: Callable[[], None],
    ) -> None:
        self._fs = fs
        self._mount = mount
        self._committer = committer
        self._is_unmounted = is_unmounted
        self._after_step = after_step
        self._stop = stop
        self._writable = fs.writable
        self._channels: set[Channel] = set()
        self._working: set[Channel] = set()
        self._unmounting: set[Channel] = set()
        self._turn = trio.Lock()
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(address.new_address(image_key, mount.entry.device))
        self._listener.listen(socket.SOMAXCONN)
        self._listener.setblocking(False)

    def move_to(self, fs: FileSystem) -> None:
        """Give later requests a later state. Those under way keep theirs."""
        self._fs = fs

    async def serve(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                await trio.lowlevel.wait_readable(self._listener)
                try:
                    connection, _ = self._listener.accept()
                except OSError:
                    await trio.sleep(_ACCEPT_RETRY_SECONDS)
                    continue
                refusal = _refusal(connection)
                channel = Channel(connection)
                if refusal:
                    channel.close_with(wire.encode_error(OSError(errno.EACCES, refusal)))
                else:
                    self._channels.add(channel)
                    nursery.start_soon(self._serve_client, channel)

    def close(self, failure: OSError | None) -> None:
        """Call once the image is unlocked: whoever waits for that is waiting on this socket."""
        self._listener.close()
        outcome = wire.encode(Frame.RESULT, self._mount.watch.warnings())
        if failure:
            outcome = wire.encode_error(failure)
        cut_short = OSError(errno.ECANCELED, "the image was unmounted meanwhile: try again")
        for channel in self._channels:
            if channel in self._unmounting:
                channel.close_with(outcome)
            elif channel in self._working:
                channel.close_with(wire.encode_error(cut_short))
            else:
                channel.close()

    async def _serve_client(self, channel: Channel) -> None:
        """If the daemon stops meanwhile, the channel is left for `close`."""
        with contextlib.suppress(ClientGoneError):
            try:
                frame = wire.encode(Frame.RESULT, await self._converse(channel))
            except ClientGoneError:
                raise
            except OSError as error:
                frame = wire.encode_error(error)
            except Exception as error:
                _log.exception("a command failed, which is a bug in fusefs")
                message = f"the daemon failed ({error!r}): see the log that `fusefs info` names"
                frame = wire.encode_error(OSError(errno.EIO, message))
            await channel.send(frame)
        for channels in (self._channels, self._working, self._unmounting):
            channels.discard(channel)
        channel.close()

    async def _converse(self, channel: Channel) -> Any:
        if self._is_unmounted():
            await trio.sleep_forever()
        root = self._mount.root_tree(self._fs)
        hello = {
            "version": wire.VERSION,
            "pid": os.getpid(),
            "writable": self._writable,
            "device": self._mount.entry.device,
            "mount_point": os.fsencode(self._mount.entry.path),
            "encrypted": self._fs.store.header.encrypted,
            "tree": [root.kind.name.lower(), root.name],
            "is_shared": is_shared(self._fs.store.io),
            "is_behind": is_behind(self._fs.store.io),
        }
        await channel.send(wire.encode(Frame.HELLO, hello))
        kind, message = await channel.receive(Frame.REQUEST, Frame.UNMOUNTING)
        if kind is Frame.UNMOUNTING:
            return await self._follow_unmount(channel, force=message is True)
        request = accept(message, len(channel.files), self._fs)
        self._working.add(channel)
        job = Job(request.steps(Context(self._fs, self._mount, channel.files)))
        try:
            return await self._run(job, channel)
        finally:
            if self._turn.statistics().owner is trio.lowlevel.current_task():
                self._turn.release()  # The next one wakes only once this one has ended.
            job.cancel()
            self._after_step()
            try:
                await self._committer.commit_if_postponed()
            finally:
                await self._mount.invalidation.finish()

    async def _run(self, job: Job[Step, Any], channel: Channel) -> Any:
        for step in job:
            self._after_step()
            await self._committer.commit_if_postponed()
            if isinstance(step, Output):
                await channel.send(wire.encode(Frame.DATA, step.data))
            elif isinstance(step, Input):
                await channel.send(wire.encode(Frame.INPUT, step.size_bytes))
                job.answer((await channel.receive(Frame.DATA))[1])
            elif isinstance(step, Mappings):
                await self._mount.invalidation.collect_mappings()
            elif isinstance(step, Pause):
                await trio.sleep(step.seconds)
            elif isinstance(step, Turn):
                await self._turn.acquire()
                channel.check_client()
            elif step is None or isinstance(step, Progress):
                channel.report(step)
            await trio.lowlevel.checkpoint()
        return job.result

    async def _follow_unmount(self, channel: Channel, *, force: bool) -> None:
        if not force and (peril := self._fs.peril()):
            raise OSError(errno.EBUSY, f"{peril}, and then unmount with --force")
        self._unmounting.add(channel)
        await channel.send(wire.encode(Frame.RESULT))
        other_paths = (await channel.receive(Frame.UNMOUNTED))[1]
        if not has_type(other_paths, list[bytes]):
            raise malformed("it lists no paths")
        # A copy of the mount in another namespace, which nothing there is using, is not a reason
        # to keep the image.
        if self._is_unmounted() or not (other_paths or await self._mount.has_open_files()):
            self._stop()
            await trio.sleep_forever()
        self._fs.sync()
        if other_paths:
            problem = f"is mounted at {os.fsdecode(other_paths[0])} too: unmount that as well"
        else:
            problem = f"is in use in another mount namespace: end that, or kill {os.getpid()}"
        raise OSError(errno.EBUSY, f"unmounted, but the image {problem}")
