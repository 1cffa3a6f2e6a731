"""How a caller waits for something to happen in a channel.

No lock is shared with the node. Whoever waits first enrols a sleeper and then looks, so no wake-up
is missed.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeVar

from layerkit.api.channel import ChannelCore
from layerkit.api.outcome import Outcome

from .driver import Driver, Sleeper

T = TypeVar("T")


def seconds(timeout: Any) -> float:
    """A `timeout` argument as a number, with infinity for None. Raises if it is no number."""
    if timeout is None:
        return math.inf
    if type(timeout) not in (float, int) and not isinstance(timeout, numbers.Real | Decimal):
        raise TypeError(f"`timeout` is a number of seconds or None, not {type(timeout).__name__}")
    if math.isnan(number := float(timeout)):
        raise ValueError("`timeout` is a number of seconds or None, not NaN")
    return number


class Waits:
    """Those who wait in one channel."""

    def __init__(self, core: ChannelCore, driver: Driver) -> None:
        self._core, self._driver = core, driver
        #: Those who wait for any change, and those who wait for an outcome or the channel's end.
        self._sleepers: dict[Sleeper, None] = {}
        self._awaiting: dict[Sleeper, None] = {}

    async def until(
        self,
        attempt: Callable[[], T | None],
        timeout: float | None = None,
        what: str = "",
        outcome: Outcome[Any] | None = None,
        began: float | None = None,
    ) -> T:
        """The first true result of `attempt`, which is tried after each change in the channel, or
        else when `outcome` is done. Raises `TimeoutError`, or what has ended the channel."""
        now, limit = self._driver.now, math.inf if timeout is None else seconds(timeout)
        deadline = None if limit == math.inf else (now() if began is None else began) + limit
        sleepers = self._sleepers if outcome is None else self._awaiting
        while True:
            sleeper = self._driver.sleeper()
            sleepers[sleeper] = None
            if outcome is not None:
                outcome.on_done = sleeper.wake
            try:
                ended = self._core.ended  # Read it first: what came before the end still counts.
                if result := attempt():
                    return result
                if ended:
                    self._core.check_alive()
                left = None if deadline is None else deadline - now()
                if left is not None and left <= 0:
                    raise TimeoutError(f"`{what}` timed out after {limit:g} s")
                await sleeper.sleep(left)
            finally:
                del sleepers[sleeper]
            if result := attempt():  # Retry first: success avoids allocating a sleeper.
                return result

    async def result(
        self, outcome: Outcome[T], timeout: float | None, what: str, began: float | None = None
    ) -> T:
        await self.until(lambda: outcome.done, timeout, what, outcome, began)
        return outcome.result()

    def wake(self) -> None:
        for sleeper in self._sleepers.copy():
            sleeper.wake()

    def changed(self) -> None:
        self.wake()
        if self._core.ended:
            for sleeper in self._awaiting.copy():
                sleeper.wake()
