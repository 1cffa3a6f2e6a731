"""The log of applied batches, from which vector stamps are made and missed batches are served."""

from __future__ import annotations

from layerkit.kernel import Malformed
from layerkit.toolkit import BoundedMap, History, Ranges
from layerkit.toolkit.duplicates import Origin
from layerkit.toolkit.ranges import MAX_NUMBER

from ..publication import time_of
from .wire import AgedVector, Vector, ViewBatch

#: Sequencers in a stamp; bytes of batches that are kept; batches in answer to one stamp.
MAX_SEQUENCERS, MAX_KEPT, MAX_SERVED = 1024, 4 * 2**20, 64


class BatchLog:
    """Batches are offered for half of `memory` and recognised for all of it. So two nodes that
    forget a batch at slightly different times do not send it back and forth."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._history: History[tuple[bytes, ...]] = History(MAX_KEPT)
        #: Each sequencer's numbers that have been applied, and the time of its latest batch.
        self._applied: BoundedMap[Origin, tuple[Ranges, float]] = BoundedMap(MAX_SEQUENCERS)

    def add(self, batch: ViewBatch, now: float) -> bool:
        """Returns whether it is new."""
        origin, time = (batch.sequencer, batch.incarnation), time_of(batch.age, now)
        applied = self._note(origin, batch.number, time)
        if not applied.add(batch.number):
            return False
        applied.close_gaps(MAX_SERVED)
        if self._history.get(origin, batch.number) is None:
            size = sum(map(len, batch.entries))
            self._history.add(origin, batch.number, tuple(batch.entries), size, None, time)
        return True

    def adopt(self, vector: AgedVector, now: float) -> None:
        """Count as applied the batches that a snapshot includes."""
        for name, incarnation, count, age in vector[:MAX_SEQUENCERS]:
            self._note((name, incarnation), count, time_of(age, now)).add_span(0, count)

    def aged_vector(self, now: float) -> AgedVector:
        return [(*key, self._count(key), int(now - at)) for key, (_, at) in self._applied.items()]

    def vector(self, now: float) -> Vector:
        """The counts of the sequencers whose batches are still offered."""
        aged, limit = self.aged_vector(now), self._memory / 2
        return [(name, incarnation, count) for name, incarnation, count, age in aged if age < limit]

    def is_behind(self, vector: Vector) -> bool:
        return any(count > self._count((name, incarnation)) for name, incarnation, count in vector)

    def beyond(self, vector: Vector, now: float) -> tuple[bool, list[ViewBatch]]:
        """Whether this log is ahead of `vector`, and the batches it lacks that are still kept."""
        theirs = {(name, incarnation): count for name, incarnation, count in vector}
        ahead, batches = False, []
        for name, incarnation, count in self.vector(now):
            origin = name, incarnation
            have = max(theirs.get(origin, 0), 0)
            ahead |= count > have
            for number in (self._history.known(origin) - Ranges([-1, have])).first(MAX_SERVED):
                if (kept := self._history.get(origin, number)) is not None:
                    entries, _, _, time = kept
                    if now - time < self._memory / 2:
                        batches.append(ViewBatch(*origin, number, list(entries), int(now - time)))
        return ahead, batches[:MAX_SERVED]

    def expire(self, now: float) -> None:
        self._history.expire(now - self._memory / 2, now)
        self._applied.retain(lambda applied: applied[1] >= now - self._memory)

    def knows(self, origin: Origin, now: float) -> bool:
        """Whether every member should still remember this sequencer's numbers."""
        return origin in self._applied and now - self._applied[origin][1] < self._memory / 2

    def _note(self, origin: Origin, number: int, time: float) -> Ranges:
        if not 0 <= number < MAX_NUMBER:
            raise Malformed("a batch's number is out of range")
        applied, latest = self._applied.get(origin, (Ranges(), time))
        self._applied.refresh(origin, (applied, max(latest, time)))
        return applied

    def _count(self, origin: Origin) -> int:
        edges = self._applied[origin][0].edges if origin in self._applied else []
        return edges[1] if edges and edges[0] == 0 else 0
