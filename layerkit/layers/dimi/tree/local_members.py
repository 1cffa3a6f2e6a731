"""The members that one unit has, and an index by which a joiner finds those of its channel."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class LocalMembers(dict[str, T], Generic[T]):
    """A unit's members, by their channels' names, oldest first.

    An *alias* of a member is a name that leads to its channel: its own, a contact's or the root's.
    """

    def __init__(self) -> None:
        super().__init__()
        self._serials = itertools.count()
        #: The order in which the members opened.
        self.serial: dict[str, int] = {}
        self._aliases: dict[str, frozenset[str]] = {}
        self._by_alias: dict[str, dict[str, None]] = {}

    def add(self, channel: str, member: T) -> None:
        self[channel], self.serial[channel] = member, next(self._serials)

    def remove(self, channel: str) -> None:
        self.set_aliases(channel, ())
        del self[channel], self.serial[channel], self._aliases[channel]

    def set_aliases(self, channel: str, aliases: Iterable[str]) -> None:
        before = self._aliases.get(channel, frozenset())
        after = self._aliases[channel] = frozenset(aliases)
        for alias in after - before:
            self._by_alias.setdefault(alias, {})[channel] = None
        for alias in before - after:
            del self._by_alias[alias][channel]
            if not self._by_alias[alias]:
                del self._by_alias[alias]

    def known_as(self, aliases: Iterable[str]) -> Iterator[T]:
        """The members that have any of these aliases. One may come more than once."""
        return (self[channel] for alias in aliases for channel in self._by_alias.get(alias, ()))
