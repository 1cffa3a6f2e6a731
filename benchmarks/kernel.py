"""What the kernel costs an event, against plain method calls."""

import time

import attrs

from layerkit import STOP, Event, Layer, down, up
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


@attrs.define
class Emitter(Layer):
    """Emits a round of events from one handler, as a transport does with a frame."""

    @down(Other)
    def handle(self, event, ctx):
        send = ctx.down
        for number in range(COUNT):
            send(Ping(number))
        return STOP


def emitted_rate(send):
    start = time.perf_counter()
    send(Other())
    return COUNT / (time.perf_counter() - start)


def through(layers):
    return Simulation().open([*layers, "tcp"])._core.bound.contexts[0].down


def measure():
    senders = [
        (rate, Chained(Chained(Chained(Chained(Chained(None))))).handle),
        (rate, through([PassThrough] * 5)),
        (rate, through([PassThrough, *[Indifferent] * 4] * 5)),
        (emitted_rate, through([Emitter, *[PassThrough] * 5])),
    ]
    rounds = [[timed(send) for timed, send in senders] for _ in range(ROUNDS)]
    chained, five, more, emitted = map(max, zip(*rounds, strict=True))
    yield "five chained method calls", f"{chained:,.0f} a second", ""
    for name, value, other, compared in (
        ("five pass-through layers", five, chained, "the calls"),
        ("and twenty that do not accept it", more, five, "the five"),
        ("five layers, emitted by a handler", emitted, chained, "the calls"),
    ):
        yield name, f"{value:,.0f} a second", f"{value / other:.2f} x {compared}"
