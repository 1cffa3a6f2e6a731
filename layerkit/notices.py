"""What `channel.notices()` returns."""

from .kernel.notices import (
    Gap,
    HandlerFailed,
    LocalFault,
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
    "LocalFault",
    "Mismatch",
    "NotJoined",
    "Notice",
    "Refused",
    "Undecodable",
    "Undelivered",
    "Unreachable",
]
