"""Messages that wait for the application."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from layerkit.kernel import Message
from layerkit.wire import payload

#: What a message is taken to cost besides its payload.
OVERHEAD = 200
#: Seconds for which shedding waits for a reader, which a signal handler may have interrupted.
PATIENCE = 0.25


class Lock(Protocol):
    def acquire(self, *, timeout: float) -> bool: ...

    def release(self) -> None: ...

    def __enter__(self) -> object: ...

    def __exit__(self, kind: Any, error: Any, trace: Any, /) -> None: ...


class _NoLock:
    """For a reader that runs where the node does."""

    def acquire(self, *, timeout: float) -> bool:
        return True

    def release(self, *error: object) -> None:
        pass

    __enter__ = __exit__ = release


NO_LOCK: Lock = _NoLock()


class Inbox:
    """The node's thread puts and sheds; one other at a time, holding `lock`, may take.

    Sizes stand beside the messages, not in pairs with them, which the garbage collector would
    have to visit.
    """

    def __init__(self, limit: int, limit_bytes: int) -> None:
        self.limit, self.limit_bytes = limit, limit_bytes
        #: Messages, and among them the jobs that `Callbacks` keeps in their order.
        self.entries: deque[Any] = deque()
        self._sizes: deque[int] = deque()
        self.lock = NO_LOCK
        # Two totals, so that each thread writes only its own.
        self._put = self._taken = 0
        self._keyed = 0

    @property
    def size(self) -> int:
        return self._put - self._taken

    def put(self, message: Any, body: Any) -> bool:
        """Add a message that came with this payload, and say whether the inbox is now full."""
        size = OVERHEAD + (len(body) if type(body) is bytes else payload.size(body))
        self._put += size
        self._sizes.append(size)  # First, since a taker may come as soon as there is a message.
        self.entries.append(message)
        if message.key is not None:
            self._keyed += 1
        return len(self.entries) >= self.limit or self._put - self._taken >= self.limit_bytes

    def put_all(self, messages: Sequence[Message], total: int, keyed: int) -> bool:
        """`put` for messages of so many bytes in all, of which up to `keyed` have keys."""
        size = OVERHEAD + total // len(messages)
        self._keyed += keyed
        self._put += size * len(messages)
        self._sizes += [size] * len(messages)
        self.entries += messages
        return len(self.entries) >= self.limit or self.size >= self.limit_bytes

    def take(self) -> Any:
        """Raises `IndexError` if there is none."""
        message = self.entries.popleft()
        size = self._sizes.popleft()
        self._taken += size
        return message

    def remove_if(self, unwanted: Callable[[Any], bool]) -> list[Any]:
        """Remove and return some entries. The caller holds `lock`."""
        pairs, removed = list(zip(self.entries, self._sizes, strict=True)), []
        self.entries.clear()
        self._sizes.clear()
        for entry, size in pairs:
            if unwanted(entry):
                removed.append(entry)
                self._put -= size
            else:
                self._sizes.append(size)
                self.entries.append(entry)
        return removed

    def below(self, share: float) -> bool:
        return len(self.entries) <= self.limit * share and self.size <= self.limit_bytes * share

    def shed(self) -> list[Message]:
        """Remove and return the messages that a later one here makes obsolete."""
        if not self._keyed or not self.lock.acquire(timeout=PATIENCE):
            return []
        self._keyed = 0
        seen: set[tuple[str | None, str]] = set()
        obsolete, kept = [], []
        try:
            for message, size in zip(reversed(self.entries), reversed(self._sizes), strict=True):
                if message.key is not None and (message.source, message.key) in seen:
                    obsolete.append(message)
                    self._put -= size
                    continue
                if message.key is not None:
                    seen.add((message.source, message.key))
                kept.append((message, size))
            self.entries.clear()
            self._sizes = deque(size for _, size in reversed(kept))
            self.entries.extend(message for message, _ in reversed(kept))
        finally:
            self.lock.release()
        return obsolete
