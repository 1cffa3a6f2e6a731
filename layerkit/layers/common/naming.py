"""Host names that are looked up again while they matter, and this node's own addresses."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable

from layerkit.kernel import Scope
from layerkit.toolkit import Alarm, Backoff
from layerkit.wire import address

#: Seconds for which what a name stands for is believed.
NAME_TTL = 10.0
#: Seconds before a name that had no address is first looked up again.
FIRST_RETRY = 0.5


def look_up(scope: Scope, name: str, done: Callable[[list[str]], object]) -> None:
    """`Runtime.resolve`, with `done` run as a handler is. What is no address has none."""
    if address.is_address(name):
        scope.runtime.resolve(name, functools.partial(scope.soon, done))
    else:
        scope.soon(done, [])


def own_addresses(scope: Scope) -> list[str]:
    """The address that this node announces, and those at which it listens."""
    bound = scope.identity.bound
    listening = [] if bound is None else scope.runtime.own_addresses(bound)
    return list(dict.fromkeys([scope.address, *listening]))


def is_own(scope: Scope, place: str) -> bool:
    """Whether this node listens at `place`, or announces it. Names are not looked up."""
    bound = scope.identity.bound
    if bound is not None and address.is_wildcard(bound) and address.is_loopback(place):
        return address.split(place)[1] == address.split(bound)[1]
    return address.without_zone(place) in map(address.without_zone, own_addresses(scope))


class NameWatch:
    """Looks up some names now and every `NAME_TTL`, and calls `changed(name)` when one has other
    addresses than before. A name keeps its last addresses while look-ups fail."""

    def __init__(
        self, scope: Scope, names: Iterable[str], changed: Callable[[str], object]
    ) -> None:
        self._scope, self._changed = scope, changed
        #: Each name's numeric addresses; none until it has been found.
        self.addresses: dict[str, list[str]] = {}
        self._alarms: dict[str, Alarm] = {}
        self.replace(names)

    def replace(self, names: Iterable[str]) -> None:
        """Watch these names from now on, and no others."""
        before, self.addresses = self.addresses, {}
        for name in names:
            self.addresses[name] = [name] if address.is_numeric(name) else before.get(name, [])
            if not self.addresses[name] and name not in self._alarms:
                alarm = self._alarms[name] = Alarm(self._scope)
                self._ask(name, alarm, Backoff(FIRST_RETRY, NAME_TTL))
        for name in self._alarms.keys() - self.addresses.keys():
            self._alarms.pop(name).cancel()

    def _ask(self, name: str, alarm: Alarm, retry: Backoff) -> None:
        def answered(found: list[str]) -> None:
            if self._alarms.get(name) is not alarm:
                return
            alarm.set(NAME_TTL if found else retry.next(), lambda: self._ask(name, alarm, retry))
            if found and set(found) != set(self.addresses[name]):
                self.addresses[name] = found
                self._changed(name)

        look_up(self._scope, name, answered)
