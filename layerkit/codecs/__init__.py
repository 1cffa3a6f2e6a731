"""Codecs, which let an application send and receive values of its own types."""

from layerkit.api.codec import Codec

from .typed import Typed

__all__ = ["Codec", "Typed"]
