"""Traffic that scenarios can name."""

from __future__ import annotations

import functools
import itertools

import attrs

from layerkit.kernel import Duration, Size, param

from .run import Member, Run, Workload


@attrs.define
class Publish(Workload):
    """Each sender sends at a steady rate, from a random moment in its first period."""

    group: str | None = param(None, "the group whose nodes send; by default, all nodes")
    senders: int | None = param(None, "how many of them, oldest first; by default all", least=0)
    rate: float = param(1.0, "messages a second from each sender", least=1e-6, most=1e6)
    size: Size = param(100, "the size of each payload", least=8, most=2**26)
    begin: Duration = param(10.0, "when sending begins", least=0)
    end: Duration | None = param(None, "when it ends; by default, 10 s before the run does")
    topic: str | None = param(None, "the topic of every message")
    keys: int = param(0, "keys that each sender updates in turn", least=0)
    keyed: float = param(1.0, "the share of messages that have a key, if any do", least=0, most=1)
    to: str | None = param(None, "send to one node of this group: the last, last but one, ...")

    def start(self, run: Run) -> None:
        run.sim.at(self.begin, functools.partial(self._begin, run))

    def _begin(self, run: Run) -> None:
        senders = run.alive(self.group)[: self.senders]
        receivers = run.alive(self.to)[::-1] if self.to else []
        for sender, receiver in zip(senders, itertools.cycle(receivers or [None]), strict=False):
            if receiver is not sender:
                self._schedule(
                    run, sender, receiver, self.begin + run.random.random() / self.rate, 0
                )

    def _schedule(
        self, run: Run, sender: Member, to: Member | None, time: float, turn: int
    ) -> None:
        if time < (run.duration - 10 if self.end is None else self.end):
            run.sim.at(time, functools.partial(self._send, run, sender, to, turn))

    def _send(self, run: Run, sender: Member, to: Member | None, turn: int) -> None:
        if sender.alive:
            keyed = self.keys > 0 and run.random.random() < self.keyed
            key = f"k{turn % self.keys}" if keyed else None
            run.send(sender, self.size, to=to, topic=self.topic, key=key)
            self._schedule(run, sender, to, run.sim.now + 1 / self.rate, turn + keyed)
