"""What `channel.notices()` returns."""

from .kernel.notices import (
    Gap,
    HandlerFailed,
    Mismatch,
    Notice,
    NotJoined,
    Refused,
    Undecodable,
    Undelivered,
    Unreachable,
)

__all__ = [
    "Gap",
    "HandlerFailed",
    "Mismatch",
    "NotJoined",
    "Notice",
    "Refused",
    "Undecodable",
    "Undelivered",
    "Unreachable",
]
