"""A channel's subscriptions: what it delivers, and what it asks the network for.

The two differ. Delivery is exact and changes at once, at a cost that does not grow with the number
of subscriptions. The network is told one filter for them all, whose text peers must be able to
read, so a burst of changes is announced together, and too many are announced as a wider filter.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

from layerkit import events, filters
from layerkit.compose import declarations
from layerkit.filters import EVERYTHING, Filter
from layerkit.filters.index import FilterIndex
from layerkit.filters.summary import Interest, Summary, revise, summarise
from layerkit.kernel import Message, Scope
from layerkit.kernel.bound_channel import Place

#: Changes that are announced at once, and the seconds between announcements in a longer burst.
BURST, PERIOD = 4, 0.05


class Subscriptions:
    """The set itself. One that was added twice stays until it is removed twice."""

    def __init__(self) -> None:
        self.interests: Counter[Interest] = Counter()
        #: The topics that are wanted whole, and the conditions on others. None is any topic.
        self._whole: set[str | None] = set()
        self._conditions: dict[str | None, FilterIndex] = {}

    def add(self, interest: Interest) -> bool:
        """Returns whether the set has changed."""
        self.interests[interest] += 1
        if self.interests[interest] > 1:
            return False
        if interest.where == EVERYTHING:
            self._whole.add(interest.topic)
        else:
            self._conditions.setdefault(interest.topic, FilterIndex()).add(interest.where)
        return True

    def remove(self, interest: Interest) -> bool:
        """Returns whether the set has changed."""
        self.interests[interest] -= 1
        if self.interests[interest]:
            return False
        del self.interests[interest]
        if interest.where == EVERYTHING:
            self._whole.remove(interest.topic)
        else:
            self._conditions[interest.topic].remove(interest.where)
            if not self._conditions[interest.topic]:
                del self._conditions[interest.topic]
        return True

    def select(self, messages: list[Message]) -> list[Message]:
        whole, matches = self._whole, self.matches
        if None in whole:
            return messages
        if not whole and list(self._conditions) == [None]:
            matches = self._conditions[None].matches
        return [m for m in messages if m.topic in whole or matches(m.topic, m.payload)]

    def matches(self, topic: str | None, payload: Any) -> bool:
        if topic in self._whole or None in self._whole:
            return True
        for key in (None,) if topic is None else (topic, None):
            index = self._conditions.get(key)
            if index is not None and index.matches(topic, payload):
                return True
        return False


class Announcer:
    """Decides when the stack is told of the subscriptions, and what it is told."""

    def __init__(
        self,
        scope: Scope,
        subscriptions: Subscriptions,
        routable: Callable[[Filter], Filter],
        announce: Callable[[Filter, int], object],
    ) -> None:
        self._scope, self._interests = scope, subscriptions.interests
        self._routable, self._announce = routable, announce
        #: The serial of the announcement that has every change so far. It may be yet to be made.
        self.serial = 0
        self._announced = 0
        self._summary = Summary(filters.NOTHING)
        #: The subscriptions that a wide summary has yet to be stretched over.
        self._uncovered: dict[Interest, None] = {}
        #: Cancellations since the summary was last made from all subscriptions.
        self._removals = 0
        #: Announcements in the present burst.
        self._recent = 0
        self._is_held = False

    def hold(self) -> None:
        """Announce nothing until `start`."""
        self._is_held = True

    def start(self) -> None:
        self._is_held = False
        if self.serial != self._announced:
            self._changed()

    def added(self, interest: Interest) -> None:
        if not self._summary.has_room_for(interest):
            self._uncovered[interest] = None
            self._changed()

    def removed(self, interest: Interest) -> None:
        self._uncovered.pop(interest, None)
        self._removals += 1
        is_spelt_out = interest.topic is None and interest.where in self._summary.on_any_topic
        if self._is_outdated or is_spelt_out:
            self._changed()

    @property
    def _is_outdated(self) -> bool:
        """Whether to summarise all subscriptions again. A wide filter is narrowed only after as
        many cancellations as there are subscriptions left, which spreads the cost among them."""
        return self._summary.open_to is None or self._removals >= len(self._interests)

    def _changed(self) -> None:
        self.serial = self._announced + 1
        if self._is_held:
            return
        if not self._recent:
            self._scope.after(PERIOD, self._catch_up)
        if self._recent < BURST:
            self._recent += 1
            self._tell()

    def _catch_up(self) -> None:
        if self.serial == self._announced:
            self._recent = 0
        else:
            self._scope.after(PERIOD, self._catch_up)
            self._tell()

    def _tell(self) -> None:
        if self._is_outdated:
            self._summary, self._removals = summarise(self._interests.keys(), self._routable), 0
        elif self._summary.open_to != EVERYTHING:
            self._summary = revise(self._summary, self._uncovered, self._interests, self._routable)
        self._uncovered, self._announced = {}, self.serial
        self._announce(self._summary.filter, self.serial)


class Interests:
    """What a channel's application wants to receive. It tells the layers of each change."""

    def __init__(self, ctx: Place) -> None:
        self._ctx, self._subscriptions = ctx, Subscriptions()
        stack = [(each.name, each.session.layer) for each in ctx.bound.listed]
        #: The layers above the one that routes by filter, if there is one.
        self._above_routing = declarations.above_routing(stack)
        #: Whether only what is subscribed is delivered. Until then, everything is.
        self.is_filtering = self._above_routing is not None
        self.announcer = Announcer(ctx, self._subscriptions, self._routable, self._announce)
        #: The serial of the last announcement that the stack has put into effect.
        self.in_effect = 0

    @property
    def are_in_effect(self) -> bool:
        return self._above_routing is None or self.in_effect >= self.announcer.serial

    def open(self) -> None:
        self.announcer.hold()
        self._ctx.down(events.InterestChanged(None, True, self.matches))

    def add(self, interest: Interest) -> None:
        self.is_filtering = True
        if self._subscriptions.add(interest):
            self.announcer.added(interest)
            self._ctx.down(events.InterestChanged(interest.topic, True, self.matches))

    def remove(self, interest: Interest) -> None:
        if self._subscriptions.remove(interest):
            self.announcer.removed(interest)
            self._ctx.down(events.InterestChanged(interest.topic, False, self.matches))

    def matches(self, topic: str | None, payload: Any) -> bool:
        return not self.is_filtering or self._subscriptions.matches(topic, payload)

    def select(self, messages: list[Message]) -> list[Message]:
        """Those that are subscribed."""
        return self._subscriptions.select(messages)

    def _announce(self, whole: Filter, serial: int) -> None:
        self._ctx.down(events.Subscribe(whole, serial))

    def _routable(self, whole: Filter) -> Filter:
        """The filter to route by. Below a layer that may change the payload, only the topic can
        be matched. A wrapper that has lost its topic too must reach every subscriber."""
        above = self._above_routing or ()
        if whole == filters.NOTHING or not any(map(declarations.changes_payload, above)):
            return whole
        topics = filters.topics_only(whole)
        if any(declarations.wraps_messages(layer) for layer in above):
            return filters.any_of([topics, filters.NO_TOPIC])
        return topics
