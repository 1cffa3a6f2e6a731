"""Payloads as bytes, and checks of what a peer has sent."""

from __future__ import annotations

from typing import Any

from layerkit.kernel.schema import reader
from layerkit.wire.codec import pack as pack
from layerkit.wire.codec import unpack as unpack
from layerkit.wire.payload import size

payload_size = size


def checked(shape: Any, value: Any) -> Any:
    """`value` as a type such as `list[tuple[str, int]]`. Raises `Malformed` if it does not fit."""
    return reader(shape)(value)
