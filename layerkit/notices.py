"""What `channel.notices()` returns."""

from .kernel.notices import (
    Gap,
    HandlerFailed,
    Mismatch,
    Notice,
    NotJoined,
    Refused,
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
    "Undelivered",
    "Unreachable",
]
