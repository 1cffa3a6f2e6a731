"""The framing of a TCP stream.

Each side starts with `PREAMBLE`. Frames follow: three big-endian 32-bit numbers (the body's
length, the substream, and how many of the other side's frames on that substream have been passed
up) and a msgpack body. Substream 0 carries the link's own records; a body on any other is an
array of events.
"""

from __future__ import annotations

import struct

from layerkit.kernel import Malformed

MAGIC = b"LKIT"
VERSION = 1
PREAMBLE = MAGIC + bytes([VERSION])
#: The largest body that is read before the handshake is over, and on substream 0 afterwards.
MAX_CONTROL = 256 * 1024

_HEADER = struct.Struct("!III")
HEADER_SIZE = _HEADER.size
_SHORT, _LONG = struct.Struct("!IIIB"), struct.Struct("!IIIBI")

Frame = tuple[int, int, bytes]


class WrongVersion(Malformed):
    """The other side is layerkit, but speaks another version of the protocol."""


def frame(substream: int, taken: int, body: bytes = b"") -> bytes:
    return _HEADER.pack(len(body), substream, taken & 0xFFFFFFFF) + body


def data_frame(substream: int, taken: int, records: list[bytes]) -> bytes:
    """A frame whose body is these encoded records, as one msgpack array."""
    count, body = len(records), b"".join(records)
    if count < 16:
        return _SHORT.pack(len(body) + 1, substream, taken & 0xFFFFFFFF, 0x90 | count) + body
    return _LONG.pack(len(body) + 5, substream, taken & 0xFFFFFFFF, 0xDD, count) + body


class FrameReader:
    """Cuts a stream into frames, and refuses a bad one as soon as its header shows it."""

    def __init__(self) -> None:
        #: The largest body to accept.
        self.limit = MAX_CONTROL
        #: What has arrived and has not been taken, from `_start` on. Empty if there is none.
        self.buffer: bytes | bytearray = b""
        self._start = 0
        self.greeted = False
        #: The length of the frame that has partly arrived, if one has.
        self.awaited = 0

    def feed(self, data: bytes) -> None:
        if not self.buffer:
            self.buffer = data
        elif self._start == 0 and isinstance(self.buffer, bytearray):
            self.buffer += data
        else:
            self.buffer = bytearray(memoryview(self.buffer)[self._start :]) + data
        self._start = 0

    def next(self) -> Frame | None:
        """The next whole frame, if it has arrived. Raises `Malformed`."""
        if not self.greeted and not self._greet():
            return None
        buffer, start = self.buffer, self._start + HEADER_SIZE
        if start > len(buffer):
            return None
        length, substream, taken = _HEADER.unpack_from(buffer, self._start)
        if length > (self.limit if substream else MAX_CONTROL):
            raise Malformed(f"a frame of {length} bytes is over the limit")
        end = start + length
        if end > len(buffer):
            self.awaited = length
            return None
        self.awaited = 0
        if end == len(buffer):
            self.buffer, self._start = b"", 0
        else:
            self._start = end
        return substream, taken, bytes(buffer[start:end])

    def _greet(self) -> bool:
        seen = bytes(self.buffer[: len(PREAMBLE)])
        if not MAGIC.startswith(seen[: len(MAGIC)]):
            hint = " (it may be using TLS)" if seen[:1] in (b"\x15", b"\x16") else ""
            raise Malformed(f"it does not speak layerkit{hint}")
        if len(seen) < len(PREAMBLE):
            return False
        if seen != PREAMBLE:
            raise WrongVersion(f"it speaks version {seen[-1]} of the protocol, not {VERSION}")
        self.greeted, self._start = True, len(PREAMBLE)
        return True
