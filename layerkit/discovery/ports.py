"""Contacts from a range of ports."""

from __future__ import annotations

import functools
from collections.abc import Iterable

from layerkit.events import Probe
from layerkit.kernel import ConfigError
from layerkit.kernel.notices import Unreachable
from layerkit.layers.common.groups import takers_below
from layerkit.layers.common.naming import NameWatch, is_own
from layerkit.toolkit import Alarm, Backoff, BoundedMap
from layerkit.wire import address

from .sources import FIRST_PAUSE, PACE, PATIENCE, Seeker

#: The longest pause between two rounds over a small range, in seconds.
RANGE_PAUSE = 4.0


class RangeSource:
    """Has the transport probe each port, and shows only those at which a node has this channel.

    So the layers never hear of a dead port. A node listens before it probes, so of any two that
    start at once, at least one finds the other.
    """

    shows_names = False

    def __init__(self, ports: address.PortRange) -> None:
        self._ports = ports
        #: The address that the node at each port announces.
        self._present: dict[str, str] = {}
        self._awaited: set[str] = set()
        #: Whether the first round is over, or has taken too long to wait for.
        self._has_looked = False
        #: What was wrong with ports in the last round and in this one, and what has been told.
        self._last_troubles: dict[str, str] = {}
        self._troubles: dict[str, str] = {}
        self._told: BoundedMap[str, None] = BoundedMap(16)

    def add(self, seeker: Seeker) -> None:
        ctx = seeker.ctx
        if not takers_below(ctx, Probe):
            raise ConfigError(f"join: this stack's transport cannot probe {self._ports}: list them")
        self._seeker, self._ctx, self._alarm = seeker, ctx, Alarm(ctx)
        self._pause = Backoff(FIRST_PAUSE, max(RANGE_PAUSE, len(self._ports.numbers) / PACE))
        self._host = NameWatch(ctx, [self._ports.start], lambda _: self._alarm.set(0, self._round))
        self._alarm.set(0 if address.is_numeric(self._ports.start) else PATIENCE, self._round)

    def remove(self, seeker: Seeker) -> None:
        """Its timers end with the channel."""

    def doubt(self, contact: str) -> None:
        self._pause.reset()
        self._probe([at for at, node in self._present.items() if node == contact])

    def _round(self) -> None:
        ctx = self._ctx
        hosts = [address.split(each)[0] for each in self._host.addresses[self._ports.start]]
        if not hosts:  # The next round comes when it has some.
            ctx.notify(Unreachable(str(self._ports), "the name has no address"))
            self._seeker.show(self, None)
            return
        places = (address.join(host, port) for port in self._ports.numbers for host in hosts)
        wanted = dict.fromkeys(each for each in places if not is_own(ctx, each))
        self._present = {at: node for at, node in self._present.items() if at in wanted}
        self._alarm.set(PATIENCE, self._stop_waiting)
        self._probe(wanted)
        if not self._awaited:
            self._end_round()

    def _probe(self, places: Iterable[str]) -> None:
        ctx, fresh = self._ctx, [each for each in places if each not in self._awaited]
        self._awaited.update(fresh)
        for place in fresh:
            ctx.down(Probe(place, functools.partial(ctx.soon, self._answered, place)))

    def _answered(self, place: str, node: str | None, trouble: str | None) -> None:
        if self._ctx.closed:
            return
        self._awaited.discard(place)
        if trouble is not None:
            self._troubles.setdefault(trouble, place)
        before = self._present.pop(place, None)
        if node is not None and node != self._ctx.address:
            self._present[place] = node
        if not self._awaited:
            self._end_round()
        elif self._has_looked and self._present.get(place) != before:
            self._show()

    def _stop_waiting(self) -> None:
        self._has_looked = True
        self._show()

    def _end_round(self) -> None:
        """A trouble is told once, and only if it lasts: a node that is closing resets a probe."""
        for trouble, place in self._troubles.items():
            if self._last_troubles.get(trouble) == place and trouble not in self._told:
                self._told[trouble] = None
                self._ctx.notify(Unreachable(place, trouble))
        self._last_troubles, self._troubles = self._troubles, {}
        self._alarm.set(self._pause.next(), self._round)
        self._stop_waiting()

    def _show(self) -> None:
        """A node that answers at several addresses counts once, by its own if that is one."""
        nodes = {node: at for at, node in sorted(self._present.items(), reverse=True)}
        found = (node if node in self._present else at for node, at in nodes.items())
        self._seeker.show(self, tuple(sorted(found)))
