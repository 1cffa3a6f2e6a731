"""Runs a channel's callbacks on a thread or a task of their own, for nodes on real sockets."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Protocol

from layerkit.api.callbacks import MAX_OVERLAPPING, Job
from layerkit.api.channel import ChannelCore
from layerkit.kernel import LayerkitError

from .runner import Runner
from .socket_driver import SocketDriver
from .waiting import Waits


class Pace(Protocol):
    def is_starving(self) -> bool:
        """Whether the runner should pause before its next job."""

    async def give_way(self) -> None: ...


class SocketRunner(Runner):
    _driver: SocketDriver

    def __init__(
        self,
        core: ChannelCore,
        driver: SocketDriver,
        waits: Waits,
        pace: Pace,
        resume: Callable[[], None],
        active: dict[SocketRunner, None],
    ) -> None:
        """It is among the node's `active` runners for as long as it may have work."""
        super().__init__(core, driver, waits)
        self._pace, self._active, self._resume = pace, active, resume  # type: ignore[method-assign]
        self._is_serving = False

    def serve(self) -> None:
        if self._is_serving:
            self._waits.wake()
        else:
            self._is_serving, self._active[self] = True, None
            self._driver.spawn(self._run(), self._cancelled)

    def disown(self) -> None:
        """This is a forked child, so the queued jobs are the parent's."""
        self._core.inherited = self._core.closing = True
        self._intake.inbox.entries.clear()
        self.queue.queue.entries.clear()

    async def _run(self) -> None:
        queue, outbox, until = self.queue, self._core.app.outbox, self._waits.until
        while True:
            if self._pace.is_starving():
                await self._pace.give_way()
            try:
                if len(queue.overlapping) >= MAX_OVERLAPPING:
                    await until(lambda: len(queue.overlapping) < MAX_OVERLAPPING)
                if (job := queue.take()) is None:
                    job = await until(self._take)
            except LayerkitError:
                self._is_serving = False
                self._retire_if_idle()
                return
            try:
                if job.peer is not None and outbox.backlog.count:
                    await self._wait_for_room(job.peer)
                if job.peer is None or not job.is_withdrawn:
                    await self._perform(job, job.function)
            finally:
                queue.running = None

    def _take(self) -> Job | None:
        self._watch_inbox()
        return self.queue.take()

    async def _wait_for_room(self, peer: str) -> None:
        """An answer waits as a `send` does, and it is not made until there is room for it."""
        core = self._core
        await self._waits.until(lambda: core.ended or core.app.outbox.has_room(peer))

    def _cancelled(self) -> None:
        """The program cancelled all its tasks, say. Another runner starts when there is work."""
        self._is_serving = False
        self._intake.on_arrival = self.serve
        if self.queue.has_more:
            self.serve()

    def _overlaps(self, job: Job, begun: object) -> bool:
        if overlaps := job.peer is not None and job not in self.queue.overlapping:
            self.queue.overlapping.add(job)
            self._driver.spawn(self._finish(job, begun), bool)
        return overlaps

    async def _finish(self, job: Job, begun: object) -> None:
        try:
            await self._perform(job, lambda _: begun)
        finally:
            was_full = len(self.queue.overlapping) >= MAX_OVERLAPPING
            self.queue.overlapping.discard(job)
            self._retire_if_idle()
            if was_full:
                self._waits.wake()

    def _retire_if_idle(self) -> None:
        if not self._is_serving and not self.queue.overlapping:
            self._active.pop(self, None)

    def _failed(self, job: Job, error: BaseException) -> None:
        if self._core.inherited or _is_collected(error):
            raise error
        self._driver.call(functools.partial(self._listeners.failed, job, error))
        if self._driver.must_propagate(error):
            raise error


def _is_collected(error: BaseException) -> bool:
    """Whether the runner itself is being closed, as it is when its loop has been dropped."""
    trace = error.__traceback__
    return isinstance(error, GeneratorExit) and trace is not None and trace.tb_next is None
