"""What `channel.notices()` returns."""

from .kernel.notices import (
    Excluded,
    Gap,
    HandlerFailed,
    InboxFull,
    LocalFault,
    Mismatch,
    NoPrimary,
    Notice,
    NotJoined,
    Refused,
    Stalled,
    Undecodable,
    Undelivered,
    Unreachable,
)

__all__ = [
    "Excluded",
    "Gap",
    "HandlerFailed",
    "InboxFull",
    "LocalFault",
    "Mismatch",
    "NoPrimary",
    "NotJoined",
    "Notice",
    "Refused",
    "Stalled",
    "Undecodable",
    "Undelivered",
    "Unreachable",
]
