"""What `full-view` sends, and the log of batches behind its vector stamps."""

from __future__ import annotations

import attrs

from layerkit.kernel import Malformed, Sendable
from layerkit.toolkit import History, Ranges
from layerkit.toolkit.duplicates import Origin
from layerkit.toolkit.ranges import MAX_NUMBER

from .events import born

#: For each sequencer's life, how many of its batches have been applied without a gap.
Vector = list[tuple[str, int, int]]

#: Sequencers in a stamp; bytes of batches that are kept; batches in answer to one stamp.
MAX_SEQUENCERS, MAX_KEPT, MAX_SERVED = 1024, 4 * 2**20, 64


@attrs.define
class Announce(Sendable):
    """To a sequencer: put these entries in your next batch."""

    wire_name = "view.announce"
    is_control = True
    entries: list[bytes]
    urgent: bool


@attrs.define
class Batch(Sendable):
    """A sequencer's `number`th batch. Its receiver passes it, and the promotion `slots`, to the
    members between the keys of `span`. One that has no view returns it with `slots` below zero."""

    wire_name = "view.batch"
    is_control = True
    sequencer: str
    incarnation: int
    number: int
    entries: list[bytes]
    age: int = 0
    span: tuple[int, int] | None = None
    slots: int = 0


@attrs.define
class Stamp(Sendable):
    """Anti-entropy: what has been applied here, and the checksum of the view that came of it."""

    wire_name = "view.stamp"
    is_control = True
    vector: Vector
    checksum: int
    is_answer: bool


@attrs.define
class Download(Sendable):
    """Asks for a `Snapshot`."""

    wire_name = "view.download"
    is_control = True


@attrs.define
class Snapshot(Sendable):
    """The whole view, its departures with their ages, and its stamp with the age of each part."""

    wire_name = "view.snapshot"
    is_control = True
    entries: list[bytes]
    gone: list[tuple[bytes, int]]
    vector: list[tuple[str, int, int, int]]


@attrs.define
class Elsewhere(Sendable):
    """This node has no view, but `guide` should."""

    wire_name = "view.elsewhere"
    is_control = True
    guide: str


class Log:
    """Batches are offered for half of `memory` and recognised for all of it, so that nodes which
    forget at slightly different times do not hand them back and forth."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._history: History[tuple[bytes, ...]] = History(MAX_KEPT)
        #: Each sequencer's numbers that have been applied, and the time of its latest.
        self._applied: dict[Origin, tuple[Ranges, float]] = {}

    def add(self, batch: Batch, now: float) -> bool:
        """Returns whether it is new."""
        origin, time = (batch.sequencer, batch.incarnation), born(batch.age, now)
        applied = self._note(origin, batch.number, time)
        if not applied.add(batch.number):
            return False
        applied.close_gaps(MAX_SERVED)
        if self._history.get(origin, batch.number) is None:
            size = sum(map(len, batch.entries))
            self._history.add(origin, batch.number, tuple(batch.entries), size, None, time)
        return True

    def adopt(self, vector: list[tuple[str, int, int, int]], now: float) -> None:
        """Count as applied what a snapshot has."""
        for name, incarnation, count, age in vector[:MAX_SEQUENCERS]:
            self._note((name, incarnation), count, born(age, now)).add_span(0, count)

    def dated(self, now: float) -> list[tuple[str, int, int, int]]:
        return [(*key, self._count(key), int(now - at)) for key, (_, at) in self._applied.items()]

    def vector(self, now: float) -> Vector:
        return [each[:3] for each in self.dated(now) if each[3] < self._memory / 2]

    def lacks(self, vector: Vector) -> bool:
        return any(count > self._count((name, incarnation)) for name, incarnation, count in vector)

    def beyond(self, vector: Vector, now: float) -> tuple[bool, list[Batch]]:
        """Whether there is more here than `vector` has, and the batches of that which are kept."""
        theirs = {(name, incarnation): count for name, incarnation, count in vector}
        ahead, batches = False, []
        for name, incarnation, count in self.vector(now):
            have = max(theirs.get((name, incarnation), 0), 0)
            ahead |= count > have
            for number in (self._history.known((name, incarnation)) - Ranges([-1, have])).first(
                MAX_SERVED
            ):
                kept = self._history.get((name, incarnation), number)
                if kept is not None and now - kept[3] < self._memory / 2:
                    batches.append(
                        Batch(name, incarnation, number, list(kept[0]), int(now - kept[3]))
                    )
        return ahead, batches[:MAX_SERVED]

    def expire(self, now: float) -> None:
        self._history.expire(now - self._memory / 2, now)
        oldest = now - self._memory
        self._applied = {k: v for k, v in self._applied.items() if v[1] >= oldest}

    def knows(self, origin: Origin, now: float) -> bool:
        """Whether every member should still remember this sequencer's numbers."""
        return origin in self._applied and now - self._applied[origin][1] < self._memory / 2

    def _note(self, origin: Origin, number: int, time: float) -> Ranges:
        if not 0 <= number < MAX_NUMBER:
            raise Malformed("a batch's number is out of range")
        applied, latest = self._applied.pop(origin, (Ranges(), time))
        if len(self._applied) >= MAX_SEQUENCERS:
            del self._applied[next(iter(self._applied))]
        self._applied[origin] = applied, max(latest, time)
        return applied

    def _count(self, origin: Origin) -> int:
        edges = self._applied[origin][0].edges if origin in self._applied else []
        return edges[1] if edges and edges[0] == 0 else 0
