"""Compression whose output, when it is undone, has a bound."""

from __future__ import annotations

import zlib
from typing import Any

from layerkit.kernel import ConfigError, Malformed
from layerkit.kernel.errors import missing_extra

_RAW = -15


class TooLarge(Malformed):
    """Compressed data would expand beyond the limit."""


def compress(method: str, data: bytes, level: int) -> bytes:
    """`method` is `zlib` or `zstd`."""
    if method == "zlib":
        return deflate(data, level)
    return bytes(_zstandard().ZstdCompressor(level).compress(data))


def expand(method: str, data: bytes, limit: int) -> bytes:
    """Raises `Malformed`, having used no more memory than `limit` allows."""
    if method == "zlib":
        return inflate(data, limit)[0]
    if method == "zstd":
        return _checked(*_expand_zstd(data, limit), limit)
    raise Malformed(f"the compression method {method[:20]!r} is unknown")


def deflate(data: bytes, level: int = -1, dictionary: bytes = b"") -> bytes:
    """One raw deflate stream, which may refer to what is in `dictionary`."""
    deflater = zlib.compressobj(level, wbits=_RAW, zdict=dictionary)
    return deflater.compress(data) + deflater.flush()


def inflate(data: bytes | memoryview, limit: int, dictionary: bytes = b"") -> tuple[bytes, int]:
    """Undoes `deflate`, and says how much of `data` that took. Raises `Malformed`."""
    inflater = zlib.decompressobj(_RAW, zdict=dictionary)
    try:
        plain = inflater.decompress(data, limit + 1)
    except zlib.error as error:
        raise Malformed(f"it cannot be expanded: {error}") from None
    return _checked(plain, inflater.eof, limit), len(data) - len(inflater.unused_data)


def _checked(plain: bytes, whole: bool, limit: int) -> bytes:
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
