"""What both transports do with a record that they cannot turn into an event."""

from __future__ import annotations

from layerkit.kernel import Context, Malformed
from layerkit.kernel.notices import Mismatch
from layerkit.wire.codec import UnknownEvent


def reject(ctx: Context, peer: str, error: Malformed) -> None:
    ctx.drop(None, "unknown_event" if isinstance(error, UnknownEvent) else "malformed")
    ctx.notify(Mismatch(peer, str(error)))
