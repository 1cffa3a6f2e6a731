"""Simulated time."""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Callable
from typing import Any

#: Seconds ahead, roughly, from which a call counts as distant.
HORIZON = 0.25


class Call(list[Any]):
    """`[time, serial, function, arguments]`. Being a list, it is compared at C speed."""

    __slots__ = ()

    def cancel(self) -> None:
        self[2] = self[3] = None


class Clock:
    """Calls run in order of time, and of asking among equals."""

    def __init__(self) -> None:
        self.now = 0.0
        #: Two heaps, so that packets need not sift through every node's timers.
        self._later: list[Call] = []
        self._distant: list[Call] = []
        self._horizon = HORIZON
        self._next: deque[Call] = deque()
        self._serial = 0

    def at(self, time: float, function: Callable[..., object], *arguments: Any) -> Call:
        self._serial += 1
        call = Call((time, self._serial, function, arguments))
        if time <= self.now:
            self._next.append(call)
        else:
            heapq.heappush(self._later if time < self._horizon else self._distant, call)
        return call

    def soon(self, function: Callable[..., object], *arguments: Any) -> Call:
        """`at`, for the present."""
        self._next.append(call := Call((self.now, 0, function, arguments)))
        return call

    def run_until(self, end: float) -> None:
        while self._horizon <= end:
            self._run_until(math.nextafter(self._horizon, 0))
            distant = self._distant
            self._horizon = max(self._horizon, distant[0][0] if distant else end) + HORIZON
            while distant and distant[0][0] < self._horizon:
                if (call := heapq.heappop(distant))[2] is not None:
                    heapq.heappush(self._later, call)
        self._run_until(end)

    def _run_until(self, end: float) -> None:
        later, following, pop = self._later, self._next, heapq.heappop
        while True:
            # What fell due at this instant was asked for before what is in `following`.
            if later and later[0][0] <= (self.now if following else end):
                self.now, _, function, arguments = pop(later)
            elif following:
                _, _, function, arguments = following.popleft()
            else:
                break
            if function is not None:
                function(*arguments)
        self.now = max(self.now, end)
