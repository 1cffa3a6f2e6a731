"""A layer that notes the order in which messages arrive on the channels that share it."""

from collections import deque

import attrs

from layerkit import Context, Layer, Message, up


@attrs.define
class Log(Layer):
    entries: deque[str] = attrs.field(factory=lambda: deque(maxlen=100), init=False)

    @up(Message)
    def note(self, event: Message, ctx: Context):
        self.entries.append(f"{ctx.channel} {event.payload}")

    def stats(self):
        return {"entries": list(self.entries)}
