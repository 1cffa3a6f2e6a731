"""A naive retransmission layer, with a bug that only shows when the right packet is lost."""

import attrs

from layerkit import STOP, Context, Layer, Message, Sendable, down, up


@attrs.define
class Received(Sendable):
    number: int


@attrs.define
class Resend(Layer):
    """Sends each message again until its peer confirms it. It is for two nodes."""

    provides = (Received,)

    sent: int = attrs.field(default=0, init=False)
    unconfirmed: dict[int, Message] = attrs.field(factory=dict, init=False)
    highest: int = attrs.field(default=0, init=False)

    def on_open(self, ctx: Context):
        ctx.every(0.5, lambda: [ctx.down(each.copy()) for each in self.unconfirmed.values()])

    @down(Message)
    def send(self, event: Message, ctx: Context):
        self.sent += 1
        event.push(self.sent)
        self.unconfirmed[self.sent] = event.copy()

    @up(Message)
    def receive(self, event: Message, ctx: Context):
        number = event.pop(int)
        if not self.accepts(number, event.source, ctx):
            return STOP
        self.highest = number

    @up(Received)
    def confirmed(self, event: Received, ctx: Context):
        self.unconfirmed.pop(event.number, None)
        return STOP

    def accepts(self, number: int, source: str, ctx: Context) -> bool:
        ctx.down(Received(number, to=source))
        return number > self.highest  # The bug: a message that was overtaken looks like a repeat.


class MendedResend(Resend):
    """Takes only the next message, and confirms only what it has taken."""

    def accepts(self, number: int, source: str, ctx: Context) -> bool:
        if number <= self.highest + 1:
            ctx.down(Received(number, to=source))
        return number == self.highest + 1
