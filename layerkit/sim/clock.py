"""Simulated time."""

from __future__ import annotations

import heapq
from collections import deque
from collections.abc import Callable
from typing import Any


class Call(list[Any]):
    """`[function, arguments]`. Being a list, it is made at C speed."""

    __slots__ = ()

    def cancel(self) -> None:
        self[0] = self[1] = None


class Clock:
    """Calls run in order of time, and of asking among equals."""

    def __init__(self) -> None:
        self.now = 0.0
        self._due: deque[Call] = deque()
        self._later: dict[float, list[Call]] = {}
        #: The keys of `_later` as a heap. Bare numbers sift much faster than records do.
        self._times: list[float] = []

    def at(self, time: float, function: Callable[..., object], *arguments: Any) -> Call:
        call = Call((function, arguments))
        if not time > self.now:  # NaN too, which would disorder the heap.
            self._due.append(call)
        elif time in self._later:
            self._later[time].append(call)
        else:
            self._later[time] = [call]
            heapq.heappush(self._times, time)
        return call

    def soon(self, function: Callable[..., object], *arguments: Any) -> Call:
        """`at`, for the present."""
        self._due.append(call := Call((function, arguments)))
        return call

    def postpone(self, function: Callable[..., object], time: float) -> None:
        """Move the calls of `function` that are due by `time` to then, in their order."""
        earlier = [self._later[each] for each in sorted(self._later) if each <= time]
        moved = []
        for calls in (self._due, *earlier):
            kept = [call for call in calls if call[0] != function]
            moved += [call for call in calls if call[0] == function]
            calls.clear()
            calls += kept
        self.at(time, bool)  # So that there is a list for that time.
        self._later[time] += moved

    def run_until(self, end: float) -> None:
        due, later, times, pop = self._due, self._later, self._times, heapq.heappop
        while True:
            while due:
                function, arguments = due.popleft()
                if function is not None:
                    function(*arguments)
            if not times or times[0] > end:
                break
            self.now = pop(times)
            due += later.pop(self.now)
        self.now = max(self.now, end)
