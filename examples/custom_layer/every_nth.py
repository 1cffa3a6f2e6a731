"""A whole layer. `stack.yaml` puts it on top of gossip."""

import attrs

from layerkit import Context, Layer, Message, down, up


@attrs.define
class EveryNth(Layer):
    """Delivers every nth message."""

    n: int = 2
    sent: int = attrs.field(default=0, init=False)

    @down(Message)
    def number(self, event: Message, ctx: Context):
        self.sent += 1
        event.push(self.sent)

    @up(Message)
    def thin(self, event: Message, ctx: Context):
        if event.pop(int) % self.n:
            return ctx.drop(event, "thinned")
