"""Reads a file as people save it: any line ends, and any encoding that it marks."""

from __future__ import annotations

import codecs
import os
import re

from layerkit.kernel import ConfigError

#: Bytes in a stack or scenario file.
MAX_FILE = 1024 * 1024

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_XML = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
#: In the first two lines: a comment that declares the encoding, alone or as editors write it; and
#: any comment that could be taken for that, such as `# Payload encoding: msgpack`.
_DECLARED = re.compile(
    rb"\s*(?:#.*\n)?#(?:\s*(?:en)?|.*-\*-.*|.*\bvim?:.*)coding[:=][ \t]*([\w.-]+)"
)
_MENTIONED = re.compile(rb"\s*(?:#.*\n)?#.*coding[:=]\s*([\w.-]+)")


def read_text(path: str | os.PathLike[str], limit: int = MAX_FILE) -> str:
    """The file's text, with `\\n` for line ends. Raises `ConfigError`."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(f"{path}: cannot read the file: {cause}") from None
    if len(data) > limit:
        raise ConfigError(f"{path}:1: the file is larger than the limit of {limit} bytes")
    return decode(data, str(path))


def decode(data: bytes, name: str) -> str:
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ConfigError(f"{name}:1: the declared encoding `{encoding}` is unknown") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ConfigError(
            f"{name}:{line}: the text is not valid {encoding.upper()}: save the file as UTF-8, "
            "or declare its encoding on the first line (in YAML, `# coding: latin-1`)"
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    declared = _XML.match(data[:1024])
    name = declared[1].decode() if declared else _from_comment(data)
    # A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    return "utf-8" if name.lower().replace("-", "").startswith(("utf16", "utf32")) else name


def _from_comment(data: bytes) -> str:
    """A comment may be mere prose, so it never keeps a file in UTF-8 from loading."""
    if (declared := _DECLARED.match(data[:1024])) and "coding" in _tried(
        data, declared[1].decode()
    ):
        return declared[1].decode()
    mentioned = _MENTIONED.match(data[:1024])
    return mentioned[1].decode() if mentioned and not _tried(data, "utf-8") else "utf-8"


def _tried(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, UnicodeError):
        return ""
