"""Layers as a user would write them, for the tests of calls, indications, holds and work."""

import attrs

from layerkit import STOP, Call, ChannelInit, Indication, Layer, Message, down, events, up


@attrs.define
class Do(Call):
    """Has the layer run `action(call, ctx)` in its handler."""

    action: object


@attrs.frozen
class Echo(Call[str]):
    value: object
    error: str = "a field may have any name"


class Untaken(Call):
    pass


@attrs.define
class Question(Call):
    text: str


@attrs.define
class News(Indication):
    text: str


@attrs.define
class Leader(Indication):
    is_state = True
    name: str


@attrs.define
class Service(Layer):
    hides = ()
    seen: list = attrs.field(factory=list, init=False)

    @up(ChannelInit)
    def open(self, event, ctx):
        ctx.up(Leader("first"))

    @down(Do)
    def do(self, call, ctx):
        call.action(call, ctx)
        return STOP

    @down(Echo)
    def echo(self, call, ctx):
        self.seen.append(call.value)
        call.succeed(call.value)
        return STOP

    @down(Message)
    def note(self, event, ctx):
        self.seen.append(event.payload if type(event.payload) is int else event.payload[0])

    def stats(self):
        return {"seen": list(self.seen)}


@attrs.define
class SlowToOpenAndClose(Layer):
    opening: float = 0.0
    closing: float = 0.0

    @up(ChannelInit)
    def open(self, event, ctx):
        hold = ctx.hold_ready("warming up")
        ctx.after(self.opening, lambda: (ctx.up(News("warm")), hold.release()))

    @down(events.Closing)
    def hand_over(self, event, ctx):
        hold = ctx.hold_close("a handover")
        ctx.after(self.closing, lambda: (ctx.count("handed_over"), hold.release()))
