"""What an application may send, and how large it is."""

from __future__ import annotations

import gc
import re
from typing import Any

import msgpack

from layerkit.kernel.errors import PayloadError

#: Lists and maps within one another.
MAX_DEPTH = 64
#: Bytes of a topic or a key.
MAX_LABEL = 1024
#: Bytes by which an event may exceed its payload: its headers, topic and key.
HEADROOM = 64 * 1024

_PLAIN: dict[type, Any] = {str: str.__str__, int: int.__int__, float: float.__float__}
_KINDS = "None, a bool, a 64-bit int, a float, str, bytes, or lists and maps of these"


#: Packers that take only the exact built-in types, and are not in use. Any thread may take one.
_packers: list[Any] = []
#: The same, for sizing what a layer has made, of whatever type.
_sizers: list[Any] = []


_BUILT_IN = frozenset({type(None), bool, int, float, str, bytes, list, dict})
_TEXT = frozenset({str, bytes})
#: Finds a byte that could begin an extension type, or a key that is neither a str nor an int.
_suspect = re.compile(rb"[\xc0-\xc4\xc7-\xcb\xd4-\xd8]").search


def pack_checked(payload: Any) -> bytes | None:
    """A list or map of the usual types, checked and encoded at the speed of C. Whatever msgpack
    refuses, or might take wrongly, gives None and is left to `snapshot` to decide."""
    if type(payload) is not dict and type(payload) is not list:
        return None
    try:
        packer = _packers.pop()
    except IndexError:
        packer = msgpack.Packer(strict_types=True)
    try:
        data = packer.pack(payload)
    except Exception:
        return None
    if (length := len(data)) < 2**18:  # A packer never gives back the room that it once needed.
        _packers.append(packer)
    # So few bytes cannot nest too deep.
    if (length > MAX_DEPTH or _suspect(data)) and not _is_plain(payload):
        return None
    return data  # type: ignore[no-any-return]


def copy_and_size(payload: Any) -> tuple[Any, int]:
    """`snapshot` and `size`, several times faster for the usual lists and maps."""
    if (packed := pack_checked(payload)) is not None:
        return msgpack.unpackb(packed, strict_map_key=False), len(packed)
    copy = snapshot(payload)
    return copy, size(copy)


def snapshot(payload: Any, depth: int = MAX_DEPTH) -> Any:
    """`payload` as its receiver will get it, sharing nothing mutable with the original."""
    kind = type(payload)
    if kind is bytes or kind is float or kind is bool or payload is None:
        return payload
    if kind is str:
        if not payload.isascii():
            _utf8(payload)
        return payload
    if kind is int:
        if not -(2**63) <= payload < 2**64:
            raise PayloadError("an int in a payload must fit 64 bits")
        return payload
    if depth == 0:
        raise PayloadError(f"a payload may nest {MAX_DEPTH} deep at most, and not contain itself")
    if isinstance(payload, dict):
        return {_key(key): snapshot(value, depth - 1) for key, value in payload.items()}
    if isinstance(payload, (list, tuple)):
        return [snapshot(each, depth - 1) for each in payload]
    if isinstance(payload, (bytes, bytearray, memoryview)):
        return bytes(payload)
    for base, plain in _PLAIN.items():
        if isinstance(payload, base):
            return snapshot(plain(payload))
    raise PayloadError(
        f"a {kind.__name__} cannot be sent: a payload is {_KINDS}. For other types, open the "
        "channel with `codec=`, such as layerkit.codecs.Typed"
    )


def size(payload: Any) -> int:
    """The bytes of a `bytes` or `str` payload, and the encoded size of any other."""
    kind = type(payload)
    if kind is bytes or (kind is str and payload.isascii()):
        return len(payload)
    if kind is str:
        return len(_utf8(payload))
    try:
        packer = _sizers.pop()
    except IndexError:
        packer = msgpack.Packer(default=repr)
    if (length := len(packer.pack(payload))) < 2**18:
        _sizers.append(packer)
    return length


def check_label(what: str, label: Any) -> None:
    """Refuse a topic or key that is not a short string."""
    if not isinstance(label, str):
        raise PayloadError(f"a {what} must be a string, not {type(label).__name__}")
    if (len(label) if label.isascii() else len(_utf8(label))) > MAX_LABEL:
        raise PayloadError(f"a {what} may have {MAX_LABEL} bytes at most")


def _is_plain(payload: Any) -> bool:
    """Whether it has only built-in types, only text for keys, and is not too deep. It must have
    been packed, so that it is finite, and all else in it is a container or a plain value. Each step
    takes a whole level of nesting."""
    level = [payload]
    for _ in range(MAX_DEPTH):
        if not (deeper := gc.get_referents(*level)):
            return True
        kinds = set(map(type, level))
        if not kinds <= _BUILT_IN:
            return False
        if dict in kinds:
            maps = level if len(kinds) == 1 else filter(dict.__instancecheck__, level)
            if not _TEXT.issuperset(map(type, set().union(*maps))):
                return False
        level = deeper
    return False


def _key(key: Any) -> Any:
    if isinstance(key, bool) or not isinstance(key, (str, bytes, int)):
        raise PayloadError(f"a map's keys must be str, bytes or int, not {type(key).__name__}")
    return snapshot(key)


def _utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise PayloadError(f"the text is not valid Unicode: {error.reason}") from None
