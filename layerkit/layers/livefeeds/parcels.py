"""What `courier` sends, and the two ends of one run of it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import attrs

from layerkit.kernel import Malformed, Sendable, Timer
from layerkit.toolkit import Ranges

#: Pieces under way at first, and at most.
FIRST_WINDOW, MAX_WINDOW = 4, 96
#: Ranges in a receipt: enough for every other piece of a window.
MAX_RANGES = MAX_WINDOW
#: Seconds before a piece is sent again, until a round trip has been measured; and the least.
FIRST_TIMEOUT, MIN_TIMEOUT = 0.3, 0.05
#: What a piece is taken to cost besides its bytes.
OVERHEAD = 100


@attrs.define
class Parcel(Sendable):
    """Piece `number` of a run, which is piece `index` of an event's `count`, sent `clock`
    milliseconds into the run. With `more` its receipt can wait. A count of zero only asks for
    a receipt."""

    wire_name = "cr.p"
    is_control = True
    run: int
    clock: int
    number: int = 0
    index: int = 0
    count: int = 0
    more: bool = False
    data: bytes = b""


@attrs.define
class Receipt(Sendable):
    """The latest pieces that have arrived, as the edges of `Ranges`, and the last one's clock."""

    wire_name = "cr.r"
    is_control = True
    run: int
    clock: int
    arrived: list[int]


@attrs.define(eq=False)
class Load:
    """An event on its way, with the pieces that have been cut and that are not yet confirmed."""

    event: Sendable
    data: bytes
    count: int
    unconfirmed: int
    cut: int = 0


class Outgoing:
    """Lasts for as long as something for the peer is unconfirmed."""

    def __init__(self, peer: str, run: int, piece: int, now: float) -> None:
        self.peer, self.run, self._piece, self._began = peer, run, piece, now
        self.loads: dict[Load, None] = {}
        self.size = self._number = self.timeouts = 0
        self.silence = 0.0
        self.blocked = False
        self.timer: Timer | None = None
        self._uncut: deque[Load] = deque()
        self._flying: dict[int, tuple[Parcel, Load]] = {}
        self._window, self._threshold = float(FIRST_WINDOW), float(MAX_WINDOW)
        self._round_trip: float | None = None
        self._shrunk = -1

    @property
    def timeout(self) -> float:
        usual = FIRST_TIMEOUT if self._round_trip is None else 2 * self._round_trip + MIN_TIMEOUT
        return max(usual, min(usual * 2.0 ** min(self.timeouts, 8), FIRST_TIMEOUT))

    def put(self, event: Sendable, data: bytes) -> None:
        count = -(-len(data) // self._piece)
        load = Load(event, data, count, count)
        self.loads[load] = None
        self.size += len(data) + OVERHEAD
        # Upkeep does not wait behind a backlog, but an event's pieces are numbered in a row.
        first = int(bool(self._uncut) and self._uncut[0].cut > 0)
        self._uncut.insert(first, load) if event.is_control else self._uncut.append(load)

    def due(self, now: float) -> Iterator[Parcel]:
        """The new pieces that the window has room for."""
        clock, flying, window = self._clock(now), self._flying, int(self._window)
        while self._uncut and len(flying) < window:
            load = self._uncut[0]
            index, load.cut = load.cut, load.cut + 1
            if load.cut == load.count:
                self._uncut.popleft()
            data = load.data[index * self._piece : load.cut * self._piece]
            more = bool(self._uncut) and len(flying) + 1 < window
            parcel = Parcel(self.run, clock, self._number, index, load.count, more, data)
            flying[self._number] = parcel, load
            self._number += 1
            yield parcel.copy_to(self.peer)

    def confirm(self, receipt: Receipt, now: float) -> list[Parcel]:
        """Returns the pieces to send again: those that a later one has overtaken."""
        arrived, clock = Ranges.from_wire(receipt.arrived, MAX_RANGES), self._clock(now)
        if not 0 <= receipt.clock <= clock:
            raise Malformed("its receipt is for something that was never sent")
        sample = (clock - receipt.clock) / 1000
        self._round_trip = max(sample, 0.8 * (self._round_trip or sample) + 0.2 * sample)
        self.silence, self.timeouts, lost = 0, 0, []
        for number, (parcel, load) in list(self._flying.items()):
            if number in arrived:
                del self._flying[number]
                growth = 1 if self._window < self._threshold else 1 / self._window
                self._window = min(self._window + growth, MAX_WINDOW)
                load.unconfirmed -= 1
                if not load.unconfirmed:
                    del self.loads[load]
                    self.size -= len(load.data) + OVERHEAD
            elif parcel.clock < receipt.clock:
                if parcel.clock > self._shrunk:
                    self._window = self._threshold = max(self._window / 2, FIRST_WINDOW)
                    self._shrunk = clock
                lost.append(self._again(parcel, clock))
        return lost

    def probe(self, now: float) -> Parcel:
        """After a timeout: the oldest piece, or if the peer may be dead something smaller."""
        self.timeouts += 1
        parcel, _ = next(iter(self._flying.values()))
        if self.timeouts > 1 and len(parcel.data) > OVERHEAD:
            return Parcel(self.run, self._clock(now), to=self.peer)
        return self._again(parcel, self._clock(now))

    def _again(self, parcel: Parcel, clock: int) -> Parcel:
        parcel.clock, parcel.more = clock, False
        return parcel.copy_to(self.peer)

    def _clock(self, now: float) -> int:
        return int((now - self._began) * 1000)


class Incoming:
    """Which pieces of a run have come, and those of events that are not yet whole."""

    __slots__ = ("arrived", "clock", "idle", "owed", "partial", "size")

    def __init__(self) -> None:
        self.arrived = Ranges()
        self.partial: dict[tuple[int, int], dict[int, bytes]] = {}
        self.size = self.clock = self.idle = self.owed = 0

    def put(self, parcel: Parcel) -> bytes | None:
        """Take a new piece, and return the event that it completes."""
        if parcel.count == 1:
            return parcel.data
        key = parcel.number - parcel.index, parcel.count
        pieces = self.partial.setdefault(key, {})
        pieces[parcel.index] = parcel.data
        self.size += len(parcel.data) + OVERHEAD
        if len(pieces) < parcel.count:
            return None
        whole = b"".join([pieces[index] for index in range(parcel.count)])
        del self.partial[key]
        self.size -= len(whole) + OVERHEAD * parcel.count
        return whole
