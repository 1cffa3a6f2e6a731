"""Uniform delivery: what one member delivers, a majority holds."""

from __future__ import annotations

import itertools
from collections import Counter, deque
from typing import Any

import attrs

from layerkit.events import Flush
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    Context,
    Layer,
    Malformed,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import Gap
from layerkit.properties import UNIFORM, VIEW_SYNCHRONY
from layerkit.toolkit import Alarm, pass_up_all

from .events import AgreedView, CountHeld, HoldDelivery, InDoubt, Voters, keeps_one_history

#: Seconds for which a member waits to say what it holds, if a majority says so without it.
LAZY_WORD = 0.003


@attrs.define
class Holding(Sendable):
    """How many of each member's messages its sender has had in this view."""

    wire_name = "uniform.holding"
    is_control = True
    counts: list[int]


@attrs.define
class Uniform(Layer):
    """Delivers a message only once a majority of the view holds it, so that no member acts on one
    that its crash could take from the others.

    When a view ends, a majority that goes on together delivers all that it holds. A minority drops
    what is in doubt, with a `Gap`; or, over `total`, leaves it to `primary`.
    """

    provides = (Holding, InDoubt)
    gives = (UNIFORM,)
    needs = (VIEW_SYNCHRONY,)
    hides = ()
    shareable = False

    capacity: Size = param(
        32 * 2**20, "bytes held while this member awaits the state; then senders wait", least=1
    )

    _epoch: int = attrs.field(default=0, init=False)
    _places: dict[str | None, int] = attrs.field(factory=dict, init=False)
    #: The sets of members, by place, of which a majority must hold a message. None until known.
    _quorums: list[list[int]] | None = attrs.field(default=None, init=False)
    #: The messages that wait, each with its sender's place and its number among that sender's.
    _held: deque[tuple[int, int, Sendable]] = attrs.field(factory=deque, init=False)
    _held_bytes: int = attrs.field(default=0, init=False)
    _counts: list[int] = attrs.field(factory=list, init=False)
    #: What each member has said that it holds. This node's own word counts once it has come back.
    _holdings: list[list[int]] = attrs.field(factory=list, init=False)
    #: Whether this node is about to send a `Holding`; and the timer for one that is not urgent.
    _owes_word: bool = attrs.field(default=False, init=False)
    _lazy_word: Alarm = attrs.field(init=False)
    #: The senders, by place, for whose messages this node's `Holding` is not urgent.
    _lazy_for: set[int] = attrs.field(factory=set, init=False)

    def on_open(self, ctx: Context) -> None:
        self._lazy_word = Alarm(ctx)

    def stats(self) -> dict[str, Any]:
        return {"held": len(self._held)}

    @up(Sendable)
    def receive(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None or event.is_control:
            return None
        sender = self._places[event.source]
        number = self._counts[sender] = self._counts[sender] + 1
        self._held.append((sender, number, event))
        self._owe_word(sender, ctx)
        if self._quorums is None:
            self._weigh(len(ctx.encode(event)) + 400, ctx)
        return STOP

    @up(Batch)
    def receive_all(self, batch: Batch, ctx: Context) -> Stop | None:
        if batch.to is not None or self._quorums is None or not batch.is_message:
            return SPLIT
        sender = self._places[batch.source]
        numbers = itertools.count(self._counts[sender] + 1)
        self._held += zip(itertools.repeat(sender), numbers, batch.messages)
        self._counts[sender] += len(batch)
        self._owe_word(sender, ctx)
        return STOP

    @up(Holding)
    def heard(self, event: Holding, ctx: Context) -> Stop:
        if len(event.counts) != len(self._counts):
            raise Malformed("its counts do not fit the view")
        self._holdings[self._places[event.source]] = event.counts
        self._deliver(ctx)
        return STOP

    @down(Voters)
    def voters(self, event: Voters, ctx: Context) -> Stop:
        if event.epoch == self._epoch:
            everyone, voters = [*self._places.values()], [self._places[e] for e in event.voters]
            self._quorums = [everyone] if sorted(voters) == everyone else [everyone, voters]
            if len(event.voters) == len(self._places):
                self._choose_lazy(ctx)
            self._weigh(-self._held_bytes, ctx)
            self._deliver(ctx)
        return STOP

    @down(CountHeld)
    def count(self, event: CountHeld, ctx: Context) -> Stop:
        event.count = len(self._held)
        return STOP

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        own = self._places.get(ctx.address)
        event.report(sum(sender == own for sender, _, _ in self._held))

    @up(AgreedView)
    def view_changed(self, event: AgreedView, ctx: Context) -> None:
        self._deliver(ctx)  # The last messages may have come after the last word on them.
        if keeps_one_history(ctx):
            ctx.up(InDoubt())
        elif 2 * len(event.stayed) <= len(self._places):
            for source, count in Counter(each.source for _, _, each in self._held).items():
                ctx.drop(None, "in_doubt", count)
                ctx.notify(Gap(source or "", count))
            self._held.clear()
        while self._held:
            ctx.up(self._held.popleft()[2])
        self._weigh(-self._held_bytes, ctx)
        self._epoch, self._owes_word = event.view.epoch, False
        self._places = {name: place for place, name in enumerate(event.view.members)}
        self._counts = [0] * len(self._places)
        self._holdings = [self._counts[:]] * len(self._places)
        self._quorums = None if keeps_one_history(ctx) else [[*self._places.values()]]
        self._lazy_word.cancel()
        self._lazy_for = set()

    def _choose_lazy(self, ctx: Context) -> None:
        """A message's sender and the oldest members, who make a majority, answer it at once."""
        own, count = self._places[ctx.address], len(self._places)
        majority = count // 2 + 1
        self._lazy_for = {each for each in range(count) if own + (each > own) >= majority} - {own}

    def _owe_word(self, sender: int, ctx: Context) -> None:
        if sender in self._lazy_for:
            self._lazy_word.ensure(LAZY_WORD, lambda: ctx.down(Holding(self._counts[:])))
        elif not self._owes_word:
            self._owes_word = True
            ctx.soon(self._say_what_is_held, ctx)

    def _say_what_is_held(self, ctx: Context) -> None:
        if self._owes_word:
            self._owes_word = False
            self._lazy_word.cancel()
            ctx.down(Holding(self._counts[:]))

    def _weigh(self, change: int, ctx: Context) -> None:
        was_full, self._held_bytes = self._held_bytes > self.capacity, self._held_bytes + change
        if was_full != (self._held_bytes > self.capacity):
            ctx.down(HoldDelivery("uniform", not was_full))

    def _deliver(self, ctx: Context) -> None:
        held, safe = self._held, {}
        ready: list[Sendable] = []
        while held and self._quorums is not None:
            sender, number, event = held[0]
            if sender not in safe:
                safe[sender] = min(self._held_by_most(sender, each) for each in self._quorums)
            if number > safe[sender]:
                break
            held.popleft()
            ready += (event,)
        if ready:
            pass_up_all(ctx, ready)

    def _held_by_most(self, sender: int, members: list[int]) -> int:
        return sorted([self._holdings[each][sender] for each in members])[(len(members) - 1) // 2]
