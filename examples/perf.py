"""Stands in for the layer of Appia's performance test, so that its stack files run as they are:

layerkit run perf.xml --layer net.sf.appia.test.perf.PerfLayer=examples/perf.py:Perf \\
    --join local:perf --monitor 127.0.0.1:8080
"""

import attrs

from layerkit import STOP, Context, Layer, Sendable, events, param, up


@attrs.define
class Load(Sendable):
    wire_name = "perf.load"
    epoch: int
    padding: bytes


@attrs.define
class Perf(Layer):
    """Once the view has `n` members, each sends `r` rounds of `k` messages of `m` bytes. It begins
    a round when it has everyone's messages of the one before. A new view begins the test again."""

    provides = (Load,)
    needs = ("view-synchrony",)
    hides = ()

    n: int = param(2, "members to wait for", least=1)
    k: int = param(10, "messages that each sends in a round", least=1)
    r: int = param(10, "rounds", least=1)
    m: int = param(100, "bytes in a message", least=0)
    lo: bool = param(True, "whether the rate counts a member's own messages")
    gossip: str | None = param(None, "Appia's rendezvous server. It is not used: give `join`")

    _epoch: int | None = attrs.field(default=None, init=False)
    _members: int = attrs.field(default=0, init=False)
    _received: int = attrs.field(default=0, init=False)
    _began: float = attrs.field(default=0.0, init=False)
    _seconds: float = attrs.field(default=0.0, init=False)

    def on_open(self, ctx: Context):
        if self.gossip is not None:
            ctx.runtime.log.warning("`gossip` is Appia's rendezvous server, and is not used")

    @up(events.NewView)
    def begin(self, event: events.NewView, ctx: Context):
        view = event.view
        may_send = view.primary or "primary" not in ctx.below
        self._epoch = view.epoch if may_send and len(view.members) >= self.n else None
        if self._epoch is not None:
            self._members, self._received, self._began = len(view.members), 0, ctx.now
            self._send_round(ctx)

    @up(Load)
    def count(self, event: Load, ctx: Context):
        if event.epoch == self._epoch:
            self._received, self._seconds = self._received + 1, ctx.now - self._began
            rounds, rest = divmod(self._received, self.k * self._members)
            if not rest and rounds < self.r:
                self._send_round(ctx)
            elif not rest:
                ctx.runtime.log.warning("perf: %s", self.stats())
        return STOP

    def stats(self):
        counted = self._received * (1 if self.lo else 1 - 1 / max(self._members, 1))
        return {
            "rounds": self._received // (self.k * max(self._members, 1)),
            "messages_a_second": round(counted / self._seconds) if self._seconds else None,
        }

    def _send_round(self, ctx: Context):
        for _ in range(self.k):
            ctx.down(Load(self._epoch, bytes(self.m)))
