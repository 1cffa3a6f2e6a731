"""What `codec=` takes."""

from __future__ import annotations

from typing import Any, Protocol

from layerkit.kernel import ConfigError


class Codec(Protocol):
    """Turns an application's values into payloads, and back."""

    def encode(self, value: Any) -> Any:
        """Runs in `send`, on the caller's thread. What it raises is raised there."""

    def decode(self, payload: Any) -> Any:
        """Runs where the node does. If it raises, the message is dropped, with a notice."""


def checked(codec: Any) -> Codec | None:
    has_both = all(callable(getattr(codec, name, None)) for name in ("encode", "decode"))
    if codec is not None and (isinstance(codec, type | str) or not has_both):
        raise ConfigError(
            "codec: give an object with `encode` and `decode`, such as layerkit.codecs.Typed(Bid)"
        )
    return codec
