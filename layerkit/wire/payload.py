"""What an application may send, and how large it is."""

from __future__ import annotations

import gc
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


def copy_and_size(payload: Any) -> tuple[Any, int]:
    """`snapshot` and `size`. For the usual lists and maps msgpack does both, several times faster.
    Whatever it refuses, or might take wrongly, is left to `snapshot`, which has the last word."""
    if type(payload) in (dict, list) and (data := _pack_plain(payload)) is not None:
        try:
            copy = msgpack.unpackb(data, max_ext_len=0, ext_hook=_no_extension)
        except (ValueError, TypeError):  # Such as for keys that are not text.
            pass
        else:
            if len(data) <= MAX_DEPTH or _is_shallow(copy):
                return copy, len(data)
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
    return len(_pack_plain(payload) or msgpack.packb(payload, default=repr))


def check_label(what: str, label: Any) -> None:
    """Refuse a topic or key that is not a short string."""
    if not isinstance(label, str):
        raise PayloadError(f"a {what} must be a string, not {type(label).__name__}")
    if (len(label) if label.isascii() else len(_utf8(label))) > MAX_LABEL:
        raise PayloadError(f"a {what} may have {MAX_LABEL} bytes at most")


def _pack_plain(payload: Any) -> bytes | None:
    try:
        packer = _packers.pop()
    except IndexError:
        packer = msgpack.Packer(strict_types=True)
    try:
        data: bytes = packer.pack(payload)
    except Exception:
        return None
    if len(data) < 2**18:  # A packer never gives back the room that it once needed.
        _packers.append(packer)
    return data


def _no_extension(code: int, data: bytes) -> None:
    raise ValueError("extension types are not payloads")


def _is_shallow(payload: Any) -> bool:
    """Walks a whole level of nesting at a time, at the speed of C."""
    level, depth = [payload], 0
    while level and depth < MAX_DEPTH:
        level, depth = gc.get_referents(*level), depth + 1
    return not level


def _key(key: Any) -> Any:
    if isinstance(key, bool) or not isinstance(key, (str, bytes, int)):
        raise PayloadError(f"a map's keys must be str, bytes or int, not {type(key).__name__}")
    return snapshot(key)


def _utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise PayloadError(f"the text is not valid Unicode: {error.reason}") from None
