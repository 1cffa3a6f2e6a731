"""The filters: how a message's bytes are compressed for one hop, and restored after it."""

from __future__ import annotations

from typing import ClassVar

from layerkit.layers.common.compression import deflate, inflate

#: `diff` cuts a message into pieces of `PIECE` bytes, and matches each against the same part of
#: the previous message, give or take `DRIFT`. That fills deflate's window of 32 KiB.
PIECE, DRIFT = 16 * 1024, 8 * 1024


class CompressionFilter:
    """Subclass it, as `dimi.Filter`, for a filter of your own.

    Each channel makes one, with no arguments. Keep no state between calls. A message's bytes are
    msgpack: `["Message", headers, payload, topic, key]`. What `remove` returns is checked against a
    checksum of the original.

    A `differential` filter builds on an earlier message. It is given as `previous` one that the
    other end is believed to have, or else empty bytes. For any other filter, `previous` is empty.
    """

    differential: ClassVar[bool] = False

    def apply(self, body: bytes, previous: bytes) -> bytes:
        """The bytes to send in place of `body`."""
        raise NotImplementedError

    def remove(self, data: bytes, previous: bytes, size: int) -> bytes:
        """The `body` that `apply` was given, which had `size` bytes. `data` is from the network."""
        raise NotImplementedError


class Zip(CompressionFilter):
    """Deflates each message by itself."""

    def apply(self, body: bytes, previous: bytes) -> bytes:
        return deflate(body)

    def remove(self, data: bytes, previous: bytes, size: int) -> bytes:
        return inflate(data, size)[0]


class Diff(CompressionFilter):
    """Deflates each message with the previous one as the dictionary.

    What is unchanged, even if it has shifted, is sent as a back-reference.
    """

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


SHIPPED: dict[str, type[CompressionFilter]] = {"diff": Diff, "zip": Zip}
