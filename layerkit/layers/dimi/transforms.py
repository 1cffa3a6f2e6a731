"""The filters themselves: what is done to a message's bytes before a connection, and undone
after it."""

from __future__ import annotations

import zlib
from typing import ClassVar

from layerkit.kernel import Malformed

#: Deflate with no header or checksum of its own.
RAW = -15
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
        return zlib.compress(body, wbits=RAW)

    def remove(self, data: bytes, previous: bytes, size: int) -> bytes:
        return _inflate(data, b"", size)[0]


class Diff(Filter):
    """Deflate, with the previous message as its dictionary: what is unchanged, even if it has
    shifted, goes as a reference."""

    differential = True

    def apply(self, body: bytes, previous: bytes) -> bytes:
        pieces: list[bytes] = []
        for start in range(0, len(body), PIECE):
            deflater = zlib.compressobj(wbits=RAW, zdict=_around(previous, start))
            pieces += deflater.compress(body[start : start + PIECE]), deflater.flush()
        return b"".join(pieces)

    def remove(self, data: bytes, previous: bytes, size: int) -> bytes:
        pieces, rest = [], memoryview(data)
        for start in range(0, size, PIECE):
            piece, used = _inflate(rest[: 2 * PIECE], _around(previous, start), PIECE)
            pieces.append(piece)
            rest = rest[used:]
        return b"".join(pieces)


def _around(previous: bytes, start: int) -> bytes:
    start = min(start, len(previous))
    return previous[max(start - DRIFT, 0) : start + PIECE + DRIFT]


def _inflate(data: bytes | memoryview, dictionary: bytes, limit: int) -> tuple[bytes, int]:
    """One deflate stream of at most `limit` bytes, and how much of `data` it took."""
    inflater = zlib.decompressobj(RAW, zdict=dictionary)
    try:
        body = inflater.decompress(data, limit + 1)
    except zlib.error as error:
        raise Malformed(f"it does not inflate: {error}") from None
    if not inflater.eof:
        raise Malformed("it does not inflate to its stated size")
    return body, len(data) - len(inflater.unused_data)


SHIPPED: dict[str, type[Filter]] = {"diff": Diff, "zip": Zip}
