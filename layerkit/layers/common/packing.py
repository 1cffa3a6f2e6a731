"""Compression whose output, when it is undone, has a bound."""

from __future__ import annotations

import zlib
from typing import Any

from layerkit.kernel import ConfigError, Malformed
from layerkit.kernel.errors import missing_extra


class TooLarge(Malformed):
    """Compressed data would expand beyond the limit."""


def compress(method: str, data: bytes, level: int) -> bytes:
    """`method` is `zlib` or `zstd`."""
    if method == "zlib":
        return zlib.compress(data, level)
    return bytes(_zstandard().ZstdCompressor(level).compress(data))


def expand(method: str, data: bytes, limit: int) -> bytes:
    """Raises `Malformed`, having used no more memory than `limit` allows."""
    if method == "zlib":
        inflater = zlib.decompressobj()
        try:
            plain = inflater.decompress(data, limit + 1)
        except zlib.error as error:
            raise Malformed(f"it cannot be expanded: {error}") from None
        whole = inflater.eof
    elif method == "zstd":
        plain, whole = _expand_zstd(data, limit)
    else:
        raise Malformed(f"the compression method {method[:20]!r} is unknown")
    if len(plain) > limit:
        raise TooLarge(f"it sent data that expands beyond {limit} bytes")
    if not whole:
        raise Malformed("the compressed data is cut short")
    return plain


def _expand_zstd(data: bytes, limit: int) -> tuple[bytes, bool]:
    try:
        zstandard = _zstandard()
    except ConfigError as error:
        raise Malformed(str(error)) from None
    try:
        size = zstandard.frame_content_size(data)
        inflater = zstandard.ZstdDecompressor(max_window_size=max(limit, 2**23))
        plain = inflater.stream_reader(data).read(min(size, limit) + 1 if size >= 0 else limit + 1)
    except zstandard.ZstdError as error:
        raise Malformed(f"it cannot be expanded: {error}") from None
    return plain, size in (len(plain), -1)


def _zstandard() -> Any:
    try:
        import zstandard
    except ImportError:
        raise missing_extra("zstd compression", "zstandard", "zstd") from None
    return zstandard
