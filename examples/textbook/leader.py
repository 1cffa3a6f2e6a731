"""An eventual leader, for nodes that crash and recover."""

import attrs

from layerkit import STOP, Context, Duration, Indication, Layer, Sendable, Stop, param, up
from layerkit.properties import LOOPBACK


@attrs.define
class Trust(Indication):
    """This node now takes `leader` for the leader."""

    is_state = True
    leader: str


@attrs.define
class Heartbeat(Sendable):
    is_control = True
    epoch: int


@attrs.define
class EventualLeader(Layer):
    """Trusts the live member that has restarted least often, so one that keeps crashing is passed
    over. It waits longer after each change of mind. So once the network's delays have some bound,
    all members that stay up come to trust the same one."""

    provides = (Heartbeat, Trust)
    needs = (LOOPBACK,)
    hides = ()
    shareable = False
    store_use = "required"

    period: Duration = param(0.1, "the time between heartbeats", least=0.001)

    _epoch: int = attrs.field(default=0, init=False)
    _changes: int = attrs.field(default=0, init=False)
    _leader: str | None = attrs.field(default=None, init=False)
    #: The epoch of each member that has been heard in this round.
    _heard: dict[str, int] = attrs.field(factory=dict, init=False)

    def on_open(self, ctx: Context) -> None:
        def begin() -> None:
            ctx.every(self.period, lambda: ctx.down(Heartbeat(self._epoch)))
            ctx.after(3 * self.period, elect)

        def elect() -> None:
            heard, self._heard = self._heard, {}
            leader = min(heard, key=lambda member: (heard[member], member), default=ctx.address)
            if leader != self._leader:
                self._leader, self._changes = leader, self._changes + 1
                ctx.up(Trust(leader))
                has_leader.release()
            ctx.after((3 + self._changes) * self.period, elect)

        has_leader = ctx.hold_ready("no leader yet")
        self._epoch = ctx.store.get("epoch", 0) + 1
        ctx.store.write({"epoch": self._epoch}, then=begin)

    @up(Heartbeat)
    def heartbeat(self, event: Heartbeat, ctx: Context) -> Stop:
        if event.source == ctx.address or event.source in ctx.contacts:
            self._heard[event.source or ""] = event.epoch
        return STOP

    def stats(self) -> dict[str, object]:
        return {"epoch": self._epoch, "leader": self._leader}
