"""Keeps a scenario's secrets out of tables, reports and a sweep's journal."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterable
from typing import Any

from layerkit.config import values
from layerkit.config.tree import Item, Text


class Redactor:
    """It goes by value, since a secret can reach its parameter through any key of a scenario."""

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        self._texts = set(filter(None, secrets))
        #: Each secret by the `repr` of what it becomes as plain data, which may be a number.
        self._plain = {
            repr(form): text
            for text in self._texts
            for form in (text, values.plain(Item(Text(text))))
        }

    def item(self, item: Item) -> Item:
        """With `HIDDEN` for each secret."""
        value = item.value
        if isinstance(value, dict):
            return Item({key: self.item(each) for key, each in value.items()}, item.where)
        if isinstance(value, list):
            return Item([self.item(each) for each in value], item.where)
        return Item(Text(values.HIDDEN), item.where) if str(value) in self._texts else item

    def data(self, value: Any) -> Any:
        """Plain data with a fingerprint for each secret, so that runs can still be told apart."""
        if isinstance(value, dict):
            return {key: self.data(each) for key, each in value.items()}
        if isinstance(value, list):
            return [self.data(each) for each in value]
        secret = self._plain.get(repr(value))
        return value if secret is None else f"(hidden {_fingerprint(secret)})"

    def text(self, text: str) -> str:
        parts = {part.strip() for each in self._texts for part in (each, *each.split(","))}
        for secret in sorted(parts, key=len, reverse=True):
            if len(secret) >= values.LONG_SECRET:
                text = text.replace(secret, values.HIDDEN)
        return text


@functools.lru_cache(maxsize=1024)
def _fingerprint(secret: str) -> str:
    """Slow to compute, so that guessing from it is no easier than from a captured packet."""
    data = secret.encode(errors="replace")
    return hashlib.scrypt(data, salt=b"layerkit results", n=2**14, r=8, p=1, dklen=4).hex()
