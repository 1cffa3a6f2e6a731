"""Hands a node that knows several bases over by itself."""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Callable, Collection

from layerkit.kernel import Context
from layerkit.toolkit import Backoff

from .. import names
from ..events import MeasureDistance

#: Seconds between two probes of a base, and the probes by which it is judged.
PERIOD, WINDOW = 2.0, 3
#: Probes in a row that the node's base must leave unanswered to count as silent.
MISSES = 2
#: A base is clearly nearer if its round trips take at most this share of the present one's, and
#: at least so many seconds less.
NEARER, LEAST_GAIN = 0.5, 0.002
#: Seconds for which a node stays after a move for distance. They double while such moves go on,
#: because the stream itself may be what slows a base's answers.
FIRST_STAY, LONGEST_STAY = 10.0, 320.0


class BaseChooser:
    """Probes every base, and calls `move` with the nearest when the present one has gone silent or
    is clearly farther. `present` gives that one, by the name under which the node was sent to it.
    """

    def __init__(
        self, bases: tuple[str, ...], present: Callable[[], str], move: Callable[[str], None]
    ) -> None:
        self._bases, self._present, self._move = bases, present, move
        #: The latest round-trip times of each base, infinite where it did not answer.
        self._times: dict[str, deque[float]] = {}
        self._probed_at = self._stay_until = -math.inf
        self._stays = Backoff(FIRST_STAY, LONGEST_STAY)

    def tick(self, ctx: Context) -> None:
        """Any active channel of the node may carry the probes."""
        if ctx.now - self._probed_at < PERIOD:
            return
        if ctx.now - self._probed_at > 2 * PERIOD:  # It was disconnected, and may be elsewhere now.
            self._times = {}
        self._probed_at, bases = ctx.now, (*self._bases, self._present())
        self._times = {each: self._times.get(each, deque(maxlen=WINDOW)) for each in bases}
        for base in self._times:
            done = functools.partial(self._measured, ctx, base)
            ctx.down(MeasureDistance(names.cell_of(base), done))

    def _measured(self, ctx: Context, base: str, round_trip: float) -> None:
        if base in self._times:
            self._times[base].append(round_trip)
            self._review(ctx)

    def _review(self, ctx: Context) -> None:
        present = self._present()
        own = list(self._times.get(present, ()))
        others = {base: times for base, times in self._times.items() if base != present and times}
        nearest = min(others, key=lambda base: others[base][-1], default=None)
        if not own or nearest is None or others[nearest][-1] == math.inf:
            return
        if min(own[-MISSES:]) == math.inf:
            ctx.count("bases_lost")
            self._move(nearest)
        elif ctx.now >= self._stay_until and _is_clearly_nearer(others[nearest], own):
            if ctx.now - self._stay_until > LONGEST_STAY:
                self._stays.reset()
            self._stay_until = ctx.now + self._stays.next()
            ctx.count("nearer_bases")
            self._move(nearest)


def _is_clearly_nearer(other: Collection[float], own: Collection[float]) -> bool:
    """The other base's slowest answer is compared with the present one's quickest."""
    is_judged = len(other) == len(own) == WINDOW
    return is_judged and max(other) <= min(NEARER * min(own), min(own) - LEAST_GAIN)
