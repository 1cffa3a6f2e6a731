"""A channel's contacts, less those that are the node itself."""

from __future__ import annotations

from collections.abc import Callable

from layerkit.kernel import Scope
from layerkit.layers.common.naming import NAME_TTL, NameWatch, is_own
from layerkit.wire import address


class ContactList:
    """Lets every node of a group be given the same list, whether of addresses or of names.

    `current` leaves out this node. A name that stands for it and for others gives way to those
    others. Names are looked up for as long as the channel is open, and `changed()` is called when
    that alters `current`, or when one of them has moved. A URL is left to the layer that takes it.
    """

    def __init__(self, scope: Scope, given: tuple[str, ...], changed: Callable[[], object]) -> None:
        self._scope, self._given, self._changed = scope, given, changed
        names = [each for each in given if "://" not in each]
        if names:  # A node may announce a name, and be listed by its address.
            names.append(scope.address)
        self._watch = NameWatch(scope, dict.fromkeys(names), self._looked_up)
        self._found: set[str] = set()
        #: Names that a transport has lately found to lead here, as a forwarded port may.
        self._led_here: set[str] = set()
        self.current = self._others()

    def reached_self(self, name: str) -> None:
        """It is tried again later, since a load balancer's address leads elsewhere next time."""

        def expire() -> None:
            self._led_here.discard(name)
            self._review(moved=False)

        if name in self.current:
            self._led_here.add(name)
            self._scope.after(NAME_TTL, expire)
            self._review(moved=False)

    def _looked_up(self, name: str) -> None:
        self._review(moved=name in self._found)
        self._found.add(name)

    def _review(self, *, moved: bool) -> None:
        before, self.current = self.current, self._others()
        if moved or self.current != before:
            self._changed()

    def _others(self) -> tuple[str, ...]:
        others: list[str] = []
        for contact in self._given:
            if "://" in contact:
                others.append(contact)
                continue
            found = self._watch.addresses[contact]
            if self._is_self(contact):
                continue
            if own := [each for each in found if self._is_self(each)]:
                # `localhost` has an address of each family, and the node may listen on only one.
                local = any(map(address.is_loopback, own))
                families = {each.startswith("[") for each in own}
                others += [
                    each
                    for each in found
                    if not self._is_self(each) and (not local or each.startswith("[") in families)
                ]
            else:
                others.append(contact)
        return tuple(dict.fromkeys(others))

    def _is_self(self, place: str) -> bool:
        announced = self._watch.addresses[self._scope.address]
        return place in self._led_here or place in announced or is_own(self._scope, place)
