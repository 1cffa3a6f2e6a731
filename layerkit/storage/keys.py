"""Keys as bytes that sort as the keys do. This is part of the format of a data directory.

text      0x01, then UTF-8
tuple     0x02, then each part
  integer   0x10, then the integer plus 2**63, in nine bytes, big-endian
  text      0x20, then UTF-8 with 0xFF after each zero byte, then a zero byte
"""

from __future__ import annotations

import re

from layerkit.kernel.store import Key

#: Bytes that sort before every key, and after every key.
FIRST, LAST = b"", b"\x03"
#: The most bytes of an encoded key.
MAX_KEY = 2048

_BIAS = 2**63
_PARTS = re.compile(rb"\x10(.{9})|\x20((?:[^\0]|\0\xff)*)\0", re.DOTALL)


def encode(key: Key) -> bytes:
    if isinstance(key, str):
        data = b"\x01" + key.encode()
    elif isinstance(key, tuple):
        data = b"\x02" + b"".join(map(_encode_part, key))
    else:
        raise TypeError(f"a key is text or a tuple of text and integers, not {type(key).__name__}")
    if len(data) > MAX_KEY:
        raise ValueError(f"a key may take {MAX_KEY} bytes at most")
    return data


def decode(data: bytes) -> Key:
    if data[0] == 1:
        return data[1:].decode()
    return tuple(
        int.from_bytes(number) - _BIAS if number else text.replace(b"\0\xff", b"\0").decode()
        for number, text in _PARTS.findall(data, 1)
    )


def _encode_part(part: str | int) -> bytes:
    if isinstance(part, str):
        return b"\x20" + part.encode().replace(b"\0", b"\0\xff") + b"\0"
    if isinstance(part, bool) or not isinstance(part, int):
        raise TypeError(f"a key's parts are text and integers, not {type(part).__name__}")
    if not -_BIAS <= part < 2 * _BIAS:
        raise ValueError("an integer in a key must fit 64 bits")
    return b"\x10" + (part + _BIAS).to_bytes(9)
