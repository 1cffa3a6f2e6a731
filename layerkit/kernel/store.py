"""What a layer can keep on disk. `layerkit.storage` implements it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

#: Text, or a tuple of text and integers. Text sorts before tuples, a tuple before its extensions,
#: and within a tuple an integer before text.
Key = str | tuple[str | int, ...]


class Store(Protocol):
    """One session's ordered table, whose values are payloads. It goes by the session's name, so
    a session finds its table again when the channel is next opened with the same `data=`."""

    def get(self, key: Key, default: Any = None) -> Any:
        """A copy of the value of `key`."""

    def scan(
        self,
        start: Key | None = None,
        stop: Key | None = None,
        *,
        limit: int | None = None,
        reverse: bool = False,
    ) -> list[tuple[Any, Any]]:
        """The keys from `start` up to but not including `stop`, in order, with their values."""

    def write(
        self,
        put: Mapping[Any, Any] | None = None,
        delete: Iterable[Key] = (),
        then: Callable[[], object] | None = None,
    ) -> None:
        """Delete some keys and put others, all or nothing. Reads see the change at once.

        `then()` is called once this write and all earlier ones would survive a power cut. If the
        disk fails, the channel ends and `then` is never called.
        """

    @property
    def unconfirmed(self) -> int:
        """The bytes that the channel has written and the disk has not yet confirmed."""


class Storage(Protocol):
    """A channel's data directory."""

    def table(self, owner: Any) -> Store:
        """The table of the session whose context is `owner`."""

    def claim(self) -> bool: ...

    def begin_closing(self) -> None: ...

    def close(self) -> None: ...
