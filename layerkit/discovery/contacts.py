"""A channel's contacts: those that it was given and those that its sources show, less itself."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container

from layerkit.kernel import ConfigError, Context
from layerkit.layers.common.naming import NAME_TTL, NameWatch, is_own
from layerkit.wire import address

from .entries import Contact, FolderName, describe
from .folder import FolderSource
from .function import FunctionSource
from .ports import RangeSource
from .sources import PATIENCE, Source


class ContactList:
    """Lets every node of a group be given the same `join`, of addresses, names or sources.

    `current` leaves out this node. A name that stands for several nodes gives way to their
    addresses. Names are looked up and sources asked for as long as the channel is open. A URL is
    left to the layer that takes it.

    `begin()` is called once, when it is known whom to join through, or that there is nobody. After
    that, `changed()` is called when `current` alters, or when one of its names has moved.
    """

    def __init__(
        self,
        ctx: Context,
        given: tuple[Contact, ...],
        peers: Container[str],
        begin: Callable[[], object],
        changed: Callable[[], object],
    ) -> None:
        self.ctx, self._begin, self._changed = ctx, begin, changed
        self._listed = [each for each in given if isinstance(each, str)]
        self._sources = [each for each in given if not isinstance(each, str)]
        #: What to call the entries of `join` while the channel waits for them.
        self.described = tuple(map(describe, given))
        #: Whether the channel's peers are simply its links, which it keeps to every contact.
        self._keeps_links = "reliable" in ctx.below and not {"group", "membership"} & ctx.below
        self._linked = peers if self._keeps_links else ()
        self._among_equals = "one-sender" not in ctx.below
        #: What each source shows; None until it has answered. And those still at their first try.
        self._shown: dict[Source, tuple[str, ...] | None] = {}
        self._awaited: set[Source] = set()
        self._watch = NameWatch(ctx, (), self._looked_up)
        self._found: set[str] = set()
        #: Names that a transport has lately found to lead here, as a forwarded port may.
        self._led_here: set[str] = set()
        self.current: tuple[str, ...] = ()
        self._has_begun = self._is_closed = False

    def open(self) -> None:
        """Raises `ConfigError`."""
        if self._sources and not self._among_equals:
            raise ConfigError(
                f"join: {describe(self._sources[0])} finds nodes that are equals, but this stack "
                "has one producer, which opens with no `join`: give the others its address"
            )
        self._shown = {_source_for(each, self.ctx): None for each in self._sources}
        self._awaited = set(self._shown)
        self._watch_names()
        for source in list(self._shown):
            source.add(self)
        self._review()
        if not self._has_begun:
            self.ctx.after(PATIENCE, self._stop_waiting)

    def close(self) -> None:
        self._is_closed = True
        while self._shown:
            self._shown.popitem()[0].remove(self)

    def show(self, source: Source, found: tuple[str, ...] | None) -> None:
        if self._is_closed:
            return
        self._awaited.discard(source)
        if found is not None and found != self._shown[source]:
            self._shown[source] = found
            self._watch_names()
            self._review()
        elif not self._has_begun:
            self._review()

    def reached_self(self, name: str) -> None:
        """It is tried again later, since a load balancer's address leads elsewhere next time."""

        def expire() -> None:
            self._led_here.discard(name)
            self._review()

        if name in self.current:
            self._led_here.add(name)
            self.ctx.after(NAME_TTL, expire)
            self._review()

    def peers_gone(self, gone: list[str]) -> None:
        def ask_again() -> None:
            for source, found in list(self._shown.items()):
                for peer in gone:
                    if peer in (found or ()):
                        source.doubt(peer)
            self._review()

        if self._keeps_links and self.current:
            self.ctx.soon(ask_again)

    def _stop_waiting(self) -> None:
        self._awaited.clear()
        self._review()

    def _watch_names(self) -> None:
        shown = (found or () for source, found in self._shown.items() if source.shows_names)
        names = [each for each in itertools.chain(self._listed, *shown) if "://" not in each]
        if names:  # A node may announce a name, and be listed by its address.
            names.append(self.ctx.address)
        self._watch.replace(names)
        self._found.intersection_update(names)

    def _looked_up(self, name: str) -> None:
        self._review(moved=name in self._found)
        self._found.add(name)

    def _review(self, *, moved: bool = False) -> None:
        if self._is_closed:
            return
        before, self.current = self.current, self._others()
        if self._has_begun:
            if moved or set(self.current) != set(before):
                self._changed()
        elif not self._awaited and (self.current or None not in self._shown.values()):
            self._has_begun = True
            self._begin()

    def _others(self) -> tuple[str, ...]:
        shown = (found or () for found in self._shown.values())
        contacts = itertools.chain(self._listed, *shown)
        # A peer stays a contact when it is no longer shown, or else its link would be closed.
        kept = [each for each in self.current if each in self._linked]
        behind = [each for name in contacts for each in self._behind(name)]
        return tuple(dict.fromkeys(behind + kept))

    def _behind(self, contact: str) -> list[str]:
        """The other nodes that a contact stands for.

        A name may have an address of each family for the same node, as `localhost` has, and the
        node may listen on only one. So only addresses of one family count as different nodes. That
        is the family in which the name leads to this node, or else the family of its address.
        """
        if "://" in contact:
            return [contact]
        if self._is_self(contact):
            return []
        found = self._watch.addresses.get(contact, [])
        own = [each for each in found if self._is_self(each)]
        others = [each for each in found if each not in own]
        if any(map(address.is_loopback, own)):
            return [each for each in others if _is_ipv6(each) in map(_is_ipv6, own)]
        families = {*map(_is_ipv6, own)}
        is_ipv6 = families.pop() if len(families) == 1 else _is_ipv6(self.ctx.address)
        alike = [each for each in found if _is_ipv6(each) == is_ipv6] or found
        if own or (self._among_equals and len(alike) > 1):
            return [each for each in alike if each not in own]
        return [contact]

    def _is_self(self, place: str) -> bool:
        announced = self._watch.addresses.get(self.ctx.address, ())
        return place in self._led_here or place in announced or is_own(self.ctx, place)


def _source_for(contact: Contact, ctx: Context) -> Source:
    if isinstance(contact, address.PortRange):
        return RangeSource(contact)
    key = str(contact) if isinstance(contact, FolderName) else f"function {id(contact)}"
    if key not in ctx.services:
        kind = FolderSource if isinstance(contact, FolderName) else FunctionSource
        ctx.services[key] = kind(ctx, key, contact)
    source: Source = ctx.services[key]
    return source


def _is_ipv6(place: str) -> bool:
    return place.startswith("[")
