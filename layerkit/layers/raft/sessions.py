"""The part of the replicated state that makes each command count once (6.3).

Every replica must decide alike what is a duplicate, so these limits are not settings.
"""

from __future__ import annotations

import enum
from collections import OrderedDict
from typing import Any, NamedTuple

from layerkit import Malformed
from layerkit.toolkit import checked, pack, unpack

#: The clients that are remembered. The one that has been quiet for longest makes way.
MAX_SESSIONS = 4096
#: An `id` is remembered for this many seconds of the log's time, or until so many newer ones.
ID_SECONDS, MAX_IDS = 24 * 3600.0, 100_000
#: The bytes of all the results that are kept for those ids. The oldest results go first.
MAX_RESULTS = 32 * 2**20
#: How msgpack begins an array whose length follows in four bytes.
_ARRAY = b"\xdd"


class Proposal(NamedTuple):
    """The data of an entry: a batch of the commands that one client submitted in one turn."""

    session: bytes
    #: The last index that the client had applied when it began the session.
    since: int
    #: It counts the session's batches from 1.
    number: int
    address: str
    #: Each is `[payload, topic, key, id]`, encoded.
    commands: list[bytes]

    def encode(self) -> bytes:
        return pack(tuple(self))

    @classmethod
    def decode(cls, data: bytes) -> Proposal:
        return cls(*checked(tuple[bytes, int, int, str, list[Any]], unpack(data)))

    def fields(self) -> list[Any]:
        """All the commands, decoded in one call for speed. Raises `Malformed`."""
        try:
            rows = unpack(_ARRAY + len(self.commands).to_bytes(4) + b"".join(self.commands))
            labels = {type(each) for _, topic, key, id in rows for each in (topic, key, id)}
        except (TypeError, ValueError):
            raise Malformed("a command is not a list of four fields") from None
        if not labels <= {str, type(None)}:
            raise Malformed("a command's topic, key or id is not text")
        return rows  # type: ignore[no-any-return]


class Verdict(enum.Enum):
    APPLY = enum.auto()
    #: It has been applied, or one before it is missing. Its client sends again what is needed.
    SKIP = enum.auto()
    #: Its session may have been forgotten, so nobody can tell. Its client begins another.
    EXPIRED = enum.auto()


class Sessions:
    def __init__(self) -> None:
        #: For each session, the number of its last batch and the index of that entry.
        self._last: OrderedDict[bytes, tuple[int, int]] = OrderedDict()
        #: The last index at which any forgotten session was active.
        self.horizon = 0
        #: When each id was first applied, and the encoded outcome if that is still kept.
        self._ids: OrderedDict[str, float] = OrderedDict()
        self._outcomes: OrderedDict[str, bytes] = OrderedDict()
        self._outcome_bytes = 0

    def last_number(self, session: bytes) -> int | None:
        return self._last[session][0] if session in self._last else None

    def admit(self, proposal: Proposal, index: int) -> Verdict:
        last = self.last_number(proposal.session)
        if last is None and proposal.since < self.horizon:
            return Verdict.EXPIRED
        if proposal.number != (last or 0) + 1:
            return Verdict.SKIP
        self._last[proposal.session] = proposal.number, index
        self._last.move_to_end(proposal.session)
        if len(self._last) > MAX_SESSIONS:
            self.horizon = self._last.popitem(last=False)[1][1]
        return Verdict.APPLY

    def admit_id(self, id: str, time: float) -> bool:
        """Whether a command with this id is the first."""
        while self._ids and time - next(iter(self._ids.values())) > ID_SECONDS:
            self._forget_oldest_id()
        if id in self._ids:
            return False
        self._ids[id] = time
        if len(self._ids) > MAX_IDS:
            self._forget_oldest_id()
        return True

    def _forget_oldest_id(self) -> None:
        self._outcome_bytes -= len(self._outcomes.pop(self._ids.popitem(last=False)[0], b""))

    def outcome(self, id: str) -> bytes | None:
        return self._outcomes.get(id)

    def keep_outcome(self, id: str, outcome: bytes) -> None:
        if id in self._ids and len(outcome) <= MAX_RESULTS // 32:
            self._outcome_bytes += len(outcome) - len(self._outcomes.get(id, b""))
            self._outcomes[id] = outcome
            while self._outcome_bytes > MAX_RESULTS:
                self._outcome_bytes -= len(self._outcomes.popitem(last=False)[1])

    def stats(self) -> dict[str, int]:
        return {"sessions": len(self._last), "ids": len(self._ids)}

    def snapshot(self) -> list[Any]:
        return [self.horizon, dict(self._last), dict(self._ids), dict(self._outcomes)]

    @classmethod
    def restored(cls, snapshot: Any) -> Sessions:
        shape = tuple[int, dict[bytes, tuple[int, int]], dict[str, float], dict[str, bytes]]
        self = cls()
        self.horizon, last, ids, outcomes = checked(shape, snapshot)
        self._last, self._ids = OrderedDict(last), OrderedDict(ids)
        self._outcomes = OrderedDict(outcomes)
        self._outcome_bytes = sum(map(len, outcomes.values()))
        return self
