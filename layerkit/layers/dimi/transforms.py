"""The filters themselves: what is done to a message's bytes before a connection, and undone
after it."""

from __future__ import annotations

from typing import ClassVar

from layerkit.layers.common.compression import deflate, inflate

#: `diff` takes a message in pieces, and matches each against the previous message within so
#: many bytes of the same place. Deflate can look back 32 KiB in all.
PIECE, DRIFT = 16 * 1024, 8 * 1024


class Filter:
    """Subclass it for a filter of your own. Each channel makes one, with no arguments.

    A message's bytes are msgpack: `["Message", headers, payload, topic, key]`. Keep no state
    between calls. What `remove` returns is checked against a checksum of the original.
    """

    #: Whether it builds on an earlier message. If so, `previous` is one that the other end is
    #: believed to have, or else empty. Otherwise it is always empty.
    differential: ClassVar[bool] = False

    def apply(self, body: bytes, previous: bytes) -> bytes:
        raise NotImplementedError

    def remove(self, data: bytes, previous: bytes, size: int) -> bytes:
        """The `body` that `apply` was given, which had `size` bytes. `data` is from the network."""
        raise NotImplementedError


class Zip(Filter):
    """Deflate."""

    def apply(self, body: bytes, previous: bytes) -> bytes:
        return deflate(body)

    def remove(self, data: bytes, previous: bytes, size: int) -> bytes:
        return inflate(data, size)[0]


class Diff(Filter):
    """Deflate, with the previous message as its dictionary: what is unchanged, even if it has
    shifted, goes as a reference."""

    differential = True

    def apply(self, body: bytes, previous: bytes) -> bytes:
        return b"".join(
            deflate(body[start : start + PIECE], dictionary=_around(previous, start))
            for start in range(0, len(body), PIECE)
        )

    def remove(self, data: bytes, previous: bytes, size: int) -> bytes:
        pieces, rest = [], memoryview(data)
        for start in range(0, size, PIECE):
            piece, used = inflate(rest[: 2 * PIECE], PIECE, _around(previous, start))
            pieces.append(piece)
            rest = rest[used:]
        return b"".join(pieces)


def _around(previous: bytes, start: int) -> bytes:
    start = min(start, len(previous))
    return previous[max(start - DRIFT, 0) : start + PIECE + DRIFT]


SHIPPED: dict[str, type[Filter]] = {"diff": Diff, "zip": Zip}
