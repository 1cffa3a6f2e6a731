"""The air that radios share, and how they take turns in it: 802.11's distributed coordination
function, with the timing of 802.11b and without RTS/CTS."""

from __future__ import annotations

import math
from collections import Counter, deque
from random import Random
from typing import Protocol

from .clock import Clock
from .movement import Track
from .network import Packet, Terminal

#: Seconds: a back-off slot, the gap before an acknowledgement, and the gap before a frame.
SLOT, SIFS, DIFS = 20e-6, 10e-6, 50e-6
#: Seconds of preamble before every frame, and those of a whole acknowledgement.
PREAMBLE, ACK = 192e-6, 304e-6
#: Bytes of link header and checksum in a frame.
FRAMING = 36
#: Slots in the first and in the widest contention window.
FIRST_WINDOW, LAST_WINDOW = 32, 1024
#: A frame survives a later one that is 10 dB weaker. Power falls with the fourth power of
#: distance, so that one must be this many times as far away.
CAPTURE = 10 ** (1 / 4)
#: Seconds for which the list of a station's possible neighbours is kept.
SURVEY = 1.0


class Station:
    """One node's radio."""

    def __init__(self, host: Terminal, track: Track) -> None:
        self.host, self.track = host, track
        self.origin = self.velocity = 0j
        self.nearby: list[Station] | None = None
        self.queue: deque[Packet] = deque()
        self.frames = 0
        #: Of the first packet: the fragment that is being sent, and who got all before it.
        self.fragment = 0
        self.whole: list[Station] = []
        #: Of that fragment: how often it was sent, and who has it.
        self.attempts = 0
        self.has_it: list[Station] = []
        #: Its back-off: the slots that are left, counted from when the air is next free.
        self.slots = 0
        self.counts_from = 0.0


class Signal:
    """A frame or an acknowledgement in the air."""

    __slots__ = ("end", "overlaps", "place", "reserved", "sender", "start")

    def __init__(
        self, sender: Station, place: complex, start: float, end: float, reserved: float
    ) -> None:
        self.sender, self.place, self.start, self.end = sender, place, start, end
        #: Until when those who sense it keep quiet, which leaves room for its acknowledgement.
        self.reserved = reserved
        self.overlaps: list[Signal] = []


class RadioNetwork(Protocol):
    """What the medium asks of the `Radio` that owns it, which documents these parameters."""

    clock: Clock
    random: Random
    range: float
    sensing: float
    bandwidth: float
    loss: float
    queue: int
    attempts: int

    def drop(self, packet: Packet, reason: str) -> None: ...


class SharedMedium:
    """Carries frames between stations. A station senses the carrier, backs off, and transmits; a
    frame is received unless another signal overlaps it there. A unicast frame is acknowledged, and
    is sent again if it is not."""

    def __init__(self, radio: RadioNetwork) -> None:
        self._radio, self._clock, self._random = radio, radio.clock, radio.random
        self._range, self._sensing = radio.range, radio.range * radio.sensing
        self.stations: dict[int, Station] = {}
        self.counts: Counter[str] = Counter()
        self._signals: list[Signal] = []
        self._contending: dict[Station, None] = {}
        self._surveyed_until = self._margin = 0.0

    def add(self, host: Terminal, track: Track) -> None:
        self.stations.setdefault(host.index, Station(host, track)).host = host
        self._surveyed_until = 0.0

    def send(self, packet: Packet) -> None:
        station = self.stations[packet.source.index]
        if station.frames >= self._radio.queue and not packet.windowed:
            self._radio.drop(packet, "queue_full")
            return
        station.queue.append(packet)
        station.frames += packet.count
        if len(station.queue) == 1:
            self._contend(station)

    # Where everyone is

    def _now(self) -> float:
        """The time, with every station on its leg for that time."""
        now = self._clock.now
        if now >= self._surveyed_until:
            until, fastest = now + SURVEY, 0.0
            for station in self.stations.values():
                station.origin, station.velocity, ends = station.track.leg(now)
                station.nearby = None
                until, fastest = min(until, ends), max(fastest, abs(station.velocity))
            self._surveyed_until, self._margin = until, 2 * fastest * (until - now)
        return now

    def _nearby(self, station: Station, now: float) -> list[Station]:
        """Those who may come within its range before the next survey."""
        if station.nearby is None:
            here, reach = station.origin + station.velocity * now, self._range + self._margin
            station.nearby = [
                other
                for other in self.stations.values()
                if abs(other.origin + other.velocity * now - here) <= reach and other is not station
            ]
        return station.nearby

    # Taking turns

    def _contend(self, station: Station) -> None:
        now = free = self._now()
        here = station.origin + station.velocity * now
        for signal in self._signals:
            if signal.reserved > free and abs(signal.place - here) <= self._sensing:
                free = signal.reserved
        window = min(FIRST_WINDOW << station.attempts, LAST_WINDOW)
        station.slots, station.counts_from = int(self._random.random() * window), free + DIFS
        self._contending[station] = None
        self._clock.at(station.counts_from + station.slots * SLOT, self._transmit, station)

    def _emit(self, signal: Signal, now: float) -> None:
        """Put a signal in the air, and freeze the back-off of those who sense it in time."""
        self._signals = signals = [each for each in self._signals if each.reserved > now]
        for other in signals:
            if other.end > signal.start:
                other.overlaps.append(signal)
                signal.overlaps.append(other)
        signals.append(signal)
        for station in self._contending:
            if abs(station.origin + station.velocity * now - signal.place) > self._sensing:
                continue
            counted = math.floor((now - station.counts_from) / SLOT + 1e-6)
            if counted < station.slots or station is signal.sender:
                station.slots = max(station.slots - max(counted, 0), 0)
                station.counts_from = max(station.counts_from, signal.reserved + DIFS)

    def _transmit(self, station: Station) -> None:
        now = self._now()
        if (due := station.counts_from + station.slots * SLOT) > now + 1e-9:
            self._clock.at(due, self._transmit, station)
            return
        del self._contending[station]
        packet = station.queue[0]
        if not packet.source.alive:
            self._finish(station, "node_down")
            return
        if not station.attempts and not station.fragment:
            packet.source.count_sent(packet)
        station.attempts += 1
        self.counts["frames"] += 1
        rate = packet.source.throttle or self._radio.bandwidth
        end = now + PREAMBLE + (packet.size / packet.count + FRAMING) * 8 / rate
        reserved = end if _is_broadcast(packet) else end + SIFS + ACK
        signal = Signal(station, station.origin + station.velocity * now, now, end, reserved)
        self._emit(signal, now)
        self._clock.at(end, self._land, signal)

    # What comes of a frame

    def _survives(self, signal: Signal, listener: Station, now: float) -> bool:
        here = listener.origin + listener.velocity * now
        drowns_within = abs(signal.place - here) * CAPTURE
        for other in signal.overlaps:
            # A receiver stays with the signal that it sensed first, however weak.
            limit = self._sensing if other.start < signal.start else drowns_within
            if other.sender is listener or abs(other.place - here) <= limit:
                return False
        return True

    def _land(self, signal: Signal) -> None:
        now, station, place = self._now(), signal.sender, signal.place
        packet, reach, loss = station.queue[0], self._range, self._radio.loss
        source = packet.source
        hearers = [
            other
            for other in self._nearby(station, now)
            if abs(other.origin + other.velocity * now - place) <= reach and other.host.alive
        ]
        if source.world.divided:
            hearers = [other for other in hearers if source.reaches(other.host)]
        target = None if packet.target is None else self.stations.get(packet.target.index)
        if signal.overlaps:
            before, hearers = (
                hearers,
                [each for each in hearers if self._survives(signal, each, now)],
            )
            meant = before if _is_broadcast(packet) else [each for each in before if each is target]
            self.counts["collisions"] += any(each not in hearers for each in meant)
            signal.overlaps = []
        if loss:
            hearers = [each for each in hearers if self._random.random() >= loss]
        if _is_broadcast(packet):
            self._clock.at(now, self._settle, station, None)
        elif target is not None and target in hearers:
            end = now + SIFS + ACK
            answer = Signal(target, target.origin + target.velocity * now, now + SIFS, end, end)
            self._emit(answer, now)
            self.counts["acknowledgements"] += 1
            self._clock.at(end, self._settle, station, answer)
        else:
            self._clock.at(signal.reserved, self._retry, station)
        if station.has_it:  # The link layer filters out retransmitted duplicates.
            hearers = [each for each in hearers if each not in station.has_it]
        station.has_it += hearers
        if station.fragment + 1 == packet.count:
            for each in hearers:
                if not station.fragment or each in station.whole:
                    packet.arrive(each.host)

    def _settle(self, station: Station, answer: Signal | None) -> None:
        if answer is not None:
            heard = not answer.overlaps or self._survives(answer, station, self._now())
            answer.overlaps = []
            if not heard or (self._radio.loss and self._random.random() < self._radio.loss):
                self._retry(station)
                return
        if station.fragment + 1 == station.queue[0].count:
            self._finish(station, None)
            return
        station.whole = [e for e in station.has_it if not station.fragment or e in station.whole]
        station.fragment, station.attempts, station.has_it = station.fragment + 1, 0, []
        self._contend(station)

    def _retry(self, station: Station) -> None:
        if station.attempts >= self._radio.attempts:
            self._finish(station, "no_answer")
        else:
            self.counts["retries"] += 1
            self._contend(station)

    def _finish(self, station: Station, failure: str | None) -> None:
        packet = station.queue.popleft()
        station.frames -= packet.count
        station.fragment, station.attempts, station.has_it = 0, 0, []
        if station.queue:
            self._contend(station)
        if failure is not None:
            self._radio.drop(packet, failure)


def _is_broadcast(packet: Packet) -> bool:
    return packet.target is None and getattr(packet, "to", "") is None
