"""Runs a channel's callbacks."""

from __future__ import annotations

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from layerkit.api import callbacks
from layerkit.api.callbacks import Job
from layerkit.api.channel import ChannelCore
from layerkit.api.outcome import Outcome

from .driver import Driver
from .waiting import Waits

#: The job from within which the present code was reached, and the runner of that job.
within: ContextVar[tuple[Job, Runner] | None] = ContextVar("layerkit_callback", default=None)


class Runner(ABC):
    """Performs one job. A subclass says when, and on which thread or task."""

    #: Whether it serves nested calls by itself, so that a waiting callback need not.
    serves_nested = False

    def __init__(self, core: ChannelCore, driver: Driver, waits: Waits) -> None:
        self._core, self._driver, self._waits = core, driver, waits
        self._intake, self._listeners = core.app.intake, core.app.listeners
        self.queue = self._intake.callbacks
        self.queue.on_added = self.serve

    @abstractmethod
    def serve(self) -> None:
        """See to it that queued jobs are run."""

    async def serve_until(self, outcome: Outcome[Any], take: Callable[[], Job | None]) -> None:
        """Wait within one of this channel's callbacks, and meanwhile run what `take` gives."""

        def attempt() -> Job | bool | None:
            self._watch_inbox()
            return outcome.done or take()

        caller = within.get()
        outcome.on_done = self._waits.wake
        while isinstance(job := await self._waits.until(attempt), Job):
            try:
                await self._perform(job, job.function)
            finally:
                self.queue.nested.discard(job)
                within.set(caller)

    async def _perform(self, job: Job, function: Callable[[Any], object]) -> None:
        within.set((job, self))
        try:
            if self._intake.paused:
                self._resume()
            if (result := function(job.event)) is not None:
                if self._driver.can_await and inspect.isawaitable(result):
                    if self._overlaps(job, result):
                        return
                    result = await result
                callbacks.check_result(result)
                result = self._core.prepare_answer(job, result)
            if job.call is not None:
                self._driver.send(functools.partial(self._listeners.succeeded, job, result))
        except BaseException as error:
            self._failed(job, error)

    def _watch_inbox(self) -> None:
        if self.queue.on_message is not None:
            self._intake.on_arrival = self._waits.wake

    def _resume(self) -> None:
        self._intake.resume()

    def _overlaps(self, job: Job, begun: object) -> bool:
        """Whether a coroutine has been left to finish beside the jobs that follow it."""
        return False

    @abstractmethod
    def _failed(self, job: Job, error: BaseException) -> None: ...
