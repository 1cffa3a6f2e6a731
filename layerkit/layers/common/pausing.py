"""For layers that time their peers: silence proves nothing while this node is not reading."""

import attrs

from layerkit.events import PauseReading, ResumeReading
from layerkit.kernel import ChannelClose, Context, Event, Layer, down


@attrs.define
class PauseAware(Layer):
    #: The session's channels whose application is not reading.
    _paused: set[Context] = attrs.field(factory=set, init=False)

    @down(PauseReading, ResumeReading, ChannelClose)
    def pause_or_resume(self, event: Event, ctx: Context) -> None:
        self._paused.discard(ctx)
        if isinstance(event, PauseReading):
            self._paused.add(ctx)
