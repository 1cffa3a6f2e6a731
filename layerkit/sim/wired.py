"""A switched network: each node has a link of its own, and all are equally far apart."""

from __future__ import annotations

import attrs

from layerkit.kernel import ConfigError, Duration, Rate, Size, param

from .network import Network, Packet, Terminal


@attrs.define
class Wired(Network):
    """A packet queues for its sender's link, travels, queues for its receiver's link, and then
    for its receiver's processor."""

    latency: Duration = param(0.02, "the delay of a packet, one way", least=0)
    loss: float = param(0.0, "the share of packets that are lost", least=0, most=1)
    bandwidth: Rate = param(10e6, "the rate of each node's link, in each direction", least=1)
    jitter: Duration = param(0.0, "the most that is added to the latency, drawn uniformly", least=0)
    processing: Duration = param(
        0.0, "the time that a node takes over each packet it receives", least=0
    )
    duplication: float = param(0.0, "the share of datagrams that arrive twice", least=0, most=1)
    queue: Size = param(256_000, "bytes that may wait at a link before datagrams drop", least=1)

    def __attrs_post_init__(self) -> None:
        times, shares = (self.latency, self.jitter, self.processing), (self.loss, self.duplication)
        if min(*times, *shares) < 0 or max(shares) > 1 or self.bandwidth <= 0:
            raise ConfigError("times are not negative, shares are 0 to 1, and bandwidth is above 0")

    @property
    def burst(self) -> int:
        return 1 if self.loss else 8

    def delay(self, source: Terminal, target: Terminal) -> float:
        return self.latency

    def send(self, packet: Packet) -> None:
        source, target = packet.source, packet.target
        now, rate = self.clock.now, (source.throttle or self.bandwidth) / 8
        start = source.sending_until if source.sending_until > now else now
        if not packet.windowed and (start - now) * rate > self.queue:
            self.drop(packet, "queue_full")
            return
        source.sending_until = start + packet.size / rate
        source.count_sent(packet)
        if target is None:
            self.drop(packet, "no_such_node")
        elif self.loss and self.random.random() >= (1 - self.loss) ** packet.count:
            self.drop(packet, "loss")
        else:
            arrival = self.travel(packet, source, target, source.sending_until)
            if not self.jitter and not self.duplication:
                self.clock.at(arrival, self._reach, packet, target, rate)
                return
            may_repeat = self.duplication and not packet.windowed
            copies = 2 if may_repeat and self.random.random() < self.duplication else 1
            for _ in range(copies):
                jitter = self.jitter and self.random.random() * self.jitter
                self.clock.at(arrival + jitter, self._reach, packet, target, rate)

    def travel(self, packet: Packet, source: Terminal, target: Terminal, departure: float) -> float:
        """When a packet that has wholly left its sender reaches its receiver's link."""
        return departure + self.latency

    def _reach(self, packet: Packet, target: Terminal, sent_at_rate: float) -> None:
        if target.world.divided and not packet.source.reaches(target):
            self.drop(packet, "partition")
            return
        now, rate = self.clock.now, (target.throttle or self.bandwidth) / 8
        # The receiver's link could start on it as soon as its first byte came.
        start = now - packet.size / sent_at_rate
        if start < target.receiving_until:
            start = target.receiving_until
        if not packet.windowed and self._queued(packet, target, (start - now) * rate) > self.queue:
            self.drop(packet, "queue_full")
            return
        done = start + packet.size / rate
        done = target.receiving_until = done if done > now else now
        if self.processing:
            done = target.busy_until = max(done, target.busy_until) + self.processing * packet.count
        if done > now + 1e-9:
            self.clock.at(done, packet.arrive, target)
        else:
            packet.arrive(target)

    def _queued(self, packet: Packet, target: Terminal, at_link: float) -> float:
        """Bytes that wait ahead of a packet, at its receiver's link or processor."""
        if not self.processing:
            return at_link
        return max(at_link, (target.busy_until - self.clock.now) / self.processing * packet.size)
