"""What the kernel costs an event, against plain method calls."""

import time

import attrs

from layerkit import Event, Layer, down, up
from layerkit.sim import Simulation

#: Rounds are short, so that each sender has some that nothing disturbs.
COUNT, ROUNDS = 5000, 1000


@attrs.define
class Ping(Event):
    number: int


@attrs.define
class Other(Event):
    pass


@attrs.define
class PassThrough(Layer):
    @down(Ping)
    def handle(self, event, ctx):
        pass


@attrs.define
class Indifferent(Layer):
    @down(Other)
    @up(Other)
    def handle(self, event, ctx):
        pass


class Chained:
    def __init__(self, following):
        self.following = following

    def handle(self, event):
        if self.following is not None:
            self.following.handle(event)


def rate(send):
    """Each event is made and sent, as a layer would."""
    start = time.perf_counter()
    for number in range(COUNT):
        send(Ping(number))
    return COUNT / (time.perf_counter() - start)


def through(layers):
    return Simulation().open([*layers, "tcp"])._core.bound.contexts[0].down


def measure():
    senders = [
        Chained(Chained(Chained(Chained(Chained(None))))).handle,
        through([PassThrough] * 5),
        through([PassThrough, *[Indifferent] * 4] * 5),
    ]
    rounds = [list(map(rate, senders)) for _ in range(ROUNDS)]
    chained, five, more = map(max, zip(*rounds, strict=True))
    yield "five chained method calls", f"{chained:,.0f} a second", ""
    yield "five pass-through layers", f"{five:,.0f} a second", f"{five / chained:.2f} x the calls"
    yield (
        "and twenty that do not accept it",
        f"{more:,.0f} a second",
        f"{more / five:.2f} x the five",
    )
