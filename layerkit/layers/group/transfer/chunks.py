"""A payload as a series of small pieces of msgpack, with no copy of the whole."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import msgpack

from layerkit.kernel.errors import PayloadError
from layerkit.wire.payload import MAX_DEPTH

#: Bytes in a chunk.
CHUNK = 16 * 1024
#: A list that is no longer than this, and holds only small scalars, is encoded in one step.
SMALL = 64

_SCALARS = frozenset({int, float, bool, type(None)})


def chunks_of(payload: Any) -> Iterator[bytes]:
    """Raises `PayloadError` on reaching what is no payload."""
    gathered = bytearray()
    try:
        for piece in _pieces(payload, msgpack.Packer(), MAX_DEPTH + 1):
            gathered += piece
            if len(gathered) >= CHUNK:
                yield bytes(gathered)
                gathered.clear()
    except (TypeError, ValueError, OverflowError) as error:
        raise PayloadError(f"the snapshot is not a payload: {error}") from None
    yield bytes(gathered)


def _is_small(value: Any) -> bool:
    kind = type(value)
    return kind in _SCALARS or ((kind is str or kind is bytes) and len(value) <= CHUNK)


def _pieces(value: Any, packer: Any, depth: int) -> Iterator[bytes | memoryview]:
    if depth < 0:
        raise ValueError(f"it nests more than {MAX_DEPTH} deep")
    if isinstance(value, dict):
        yield packer.pack_map_header(len(value))
        for key, item in value.items():
            if isinstance(key, bool) or not isinstance(key, str | bytes | int):
                raise TypeError(f"a map's keys must be str, bytes or int, not {type(key).__name__}")
            if _is_small(item):
                yield packer.pack(key) + packer.pack(item)
            else:
                yield packer.pack(key)
                yield from _pieces(item, packer, depth - 1)
    elif isinstance(value, list | tuple) and (len(value) > SMALL or not all(map(_is_small, value))):
        yield packer.pack_array_header(len(value))
        for item in value:
            if _is_small(item):
                yield packer.pack(item)
            else:
                yield from _pieces(item, packer, depth - 1)
    elif isinstance(value, str | bytes | bytearray) and len(value) > CHUNK:
        data = memoryview(value.encode() if isinstance(value, str) else value)
        yield (b"\xdb" if isinstance(value, str) else b"\xc6") + len(data).to_bytes(4)  # 32-bit.
        yield from (data[start : start + CHUNK] for start in range(0, len(data), CHUNK))
    else:
        yield packer.pack(value)


class Assembler:
    """Decodes chunks as they come, and keeps only what it has not yet been able to decode."""

    def __init__(self, limit: int) -> None:
        self._unpacker = msgpack.Unpacker(strict_map_key=False, max_buffer_size=limit)
        self._room = limit
        self.is_whole = False
        self.value: Any = None

    def feed(self, chunk: bytes) -> None:
        """Raises `PayloadError`."""
        self._room -= len(chunk)
        if self._room < 0:
            raise PayloadError("the snapshot is larger than `state-transfer.max_size`")
        try:
            self._unpacker.feed(chunk)
            if not self.is_whole:
                self.value, self.is_whole = self._unpacker.unpack(), True
        except msgpack.OutOfData:
            pass
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise PayloadError(f"the snapshot cannot be read: {error}") from None
