"""What all sources of contacts have in common."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Protocol

from layerkit.kernel import Context
from layerkit.kernel.notices import LocalFault, Notice
from layerkit.toolkit import Alarm, Backoff, BoundedMap

from .entries import describe

#: Seconds before a source is first asked again. Each later pause is twice as long, up to a limit.
FIRST_PAUSE = 0.25
#: Files that are read, or ports that are probed, in a second. More of them lengthen the pause.
PACE = 50
#: Seconds after which ports that have neither answered nor refused no longer hold up a join.
PATIENCE = 2.0
#: Seconds between notices of the same trouble, and before a source that hangs is reported.
REMINDER = 30.0


class Seeker(Protocol):
    """One channel, as a source sees it."""

    ctx: Context

    def show(self, source: Source, found: tuple[str, ...] | None) -> None:
        """The source now shows these addresses. With None, it has failed to answer."""


class Source(Protocol):
    #: Whether it may show names, which have to be looked up to tell them from this node's.
    shows_names: bool

    def add(self, seeker: Seeker) -> None:
        """Raises `ConfigError`."""

    def remove(self, seeker: Seeker) -> None: ...

    def doubt(self, contact: str) -> None:
        """The link to this contact has ended, so it is worth asking again at once."""


class SharedSource:
    """A source that may block, and so is asked off the node's loop, one call at a time."""

    shows_names = False

    def __init__(self, ctx: Context, key: str, contact: Any, longest_pause: float) -> None:
        self._scope, self._key, self._name = ctx.new_scope("join"), key, describe(contact)
        self._seekers: dict[Seeker, None] = {}
        self._pause = Backoff(FIRST_PAUSE, longest_pause)
        self._alarm = Alarm(self._scope)
        self._is_asking = False
        #: For each notice, the time from which it may be repeated.
        self._told: BoundedMap[str, float] = BoundedMap(16)

    def add(self, seeker: Seeker) -> None:
        raise NotImplementedError

    def doubt(self, contact: str) -> None:
        self._pause.reset()
        if not self._is_asking:
            self._alarm.set(0, self._ask)

    def remove(self, seeker: Seeker) -> None:
        self._seekers.pop(seeker, None)
        if not self._seekers:
            self._scope.close()
            del self._scope.services[self._key]

    def _expect(self, take: Callable[[Any], object]) -> Callable[[Any, Any], object]:
        """Returns the function to call with the source's answer or error. `take` gets an answer."""

        def done(result: Any, error: BaseException | None) -> None:
            if self._scope.closed:
                return
            self._is_asking = False
            self._ask_later()
            if error is None:
                take(result)
                return
            self._failed(error)
            for seeker in list(self._seekers):
                seeker.show(self, None)

        self._is_asking = True
        late = LocalFault(f"join: {self._name} has not answered for {REMINDER:g} s")
        self._alarm.set(REMINDER, lambda: self._report("slow_contact_source", late))
        return functools.partial(self._scope.soon, done)

    def _ask_later(self) -> None:
        self._alarm.set(self._pause.next(), self._ask)

    def _report(self, counter: str, notice: Notice) -> None:
        is_due = self._scope.now >= self._told.get(str(notice), 0)
        if is_due:
            self._told[str(notice)] = self._scope.now + REMINDER
        for seeker in self._seekers:
            seeker.ctx.drop(None, counter)
            if is_due:
                seeker.ctx.notify(notice)

    def _ask(self) -> None:
        raise NotImplementedError

    def _failed(self, error: BaseException) -> None:
        raise NotImplementedError
