"""Messages and views as lines of text or of JSON."""

from __future__ import annotations

import base64
import json
import math
from typing import Any

from layerkit.events import View
from layerkit.kernel import Message

#: JSON has no bytes, so they are written `{"$base64": "..."}`.
BYTES = "$base64"
_FIELDS = ("payload", "topic", "key", "to", "retain")


def read_text(line: bytes) -> dict[str, Any]:
    """The arguments of `send`. A line that is not UTF-8 travels as bytes."""
    try:
        return {"payload": line.decode()}
    except UnicodeDecodeError:
        return {"payload": line}


def read_json(line: bytes) -> dict[str, Any]:
    """The arguments of `send`, or only `retract` with its key. Raises `ValueError`."""
    fields = load(line)
    if isinstance(fields, dict) and fields.keys() == {"retract"}:
        return fields
    if not isinstance(fields, dict) or "payload" not in fields:
        raise ValueError('a line is an object with a payload, as in {"payload": 12, "key": "a"}')
    for unknown in fields.keys() - {*_FIELDS, "source"}:
        raise ValueError(f"a line has no `{unknown}` (there is: {', '.join(_FIELDS)})")
    if not isinstance(fields.get("retain", False), bool):
        raise ValueError("`retain` is true or false")
    return {name: fields[name] for name in _FIELDS if name in fields}


def load(text: bytes) -> Any:
    """Raises `ValueError`."""
    try:
        return json.loads(text.decode("utf-8-sig"), object_hook=_revive)
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"not JSON: {getattr(error, 'msg', error)}") from None


def write_text(message: Message) -> bytes:
    if isinstance(message.payload, bytes):
        return message.payload
    return message.payload.encode() if isinstance(message.payload, str) else _dump(message.payload)


def write_json(message: Message) -> bytes:
    return _dump({name: getattr(message, name) for name in ("payload", "topic", "key", "source")})


def write_member(address: str, meta: Any) -> bytes:
    return address.encode() + b" " + _dump(meta)


def write_changes(view: View) -> bytes:
    left = [b"- " + each.encode() for each in view.left]
    return b"\n".join(left + [b"+ " + write_member(e, view.members[e]) for e in view.joined])


def write_view(view: View) -> bytes:
    return _dump({"members": view.members, "joined": [*view.joined], "left": [*view.left]})


def _dump(value: Any) -> bytes:
    return json.dumps(_jsonable(value, 100), ensure_ascii=False).encode()


def _jsonable(value: Any, depth: int) -> Any:
    if isinstance(value, bytes):
        return {BYTES: base64.b64encode(value).decode()}
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, list | dict) and depth == 0:
        return "..."
    if isinstance(value, list):
        return [_jsonable(each, depth - 1) for each in value]
    if isinstance(value, dict):
        return {_key(key): _jsonable(each, depth - 1) for key, each in value.items()}
    return value


def _key(key: Any) -> Any:
    return key.decode(errors="backslashreplace") if isinstance(key, bytes) else key


def _revive(fields: dict[str, Any]) -> Any:
    return base64.b64decode(fields[BYTES], validate=True) if fields.keys() == {BYTES} else fields
