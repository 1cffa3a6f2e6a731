"""The cryptography of `secure`: ChaCha20-Poly1305, under keys that scrypt makes of secrets."""

from __future__ import annotations

import functools
from typing import Any

from layerkit.kernel.errors import missing_extra

KEY_SIZE, NONCE_SIZE = 32, 12
#: Packets by which one may fall behind and still be taken.
REPLAY_WINDOW = 4096

_MASK = (1 << REPLAY_WINDOW) - 1


class Cipher:
    """It has no `repr` that could show its key."""

    def __init__(self, key: bytes) -> None:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

        self._aead, self._invalid = ChaCha20Poly1305(key), InvalidTag

    def seal(self, nonce: bytes, data: bytes) -> bytes:
        return self._aead.encrypt(nonce, data, None)

    def open(self, nonce: bytes, box: bytes) -> bytes | None:
        """None if it was altered, or sealed under another key."""
        try:
            return self._aead.decrypt(nonce, box, None)
        except (self._invalid, ValueError):
            return None


def require() -> Any:
    try:
        from cryptography.hazmat.primitives.kdf import scrypt
    except ImportError:
        raise missing_extra("`secure`", "cryptography", "secure") from None
    return scrypt


@functools.lru_cache(maxsize=16)  # It is slow on purpose, and a simulation has many nodes.
def from_secret(secret: str) -> Cipher:
    kdf = require().Scrypt(salt=b"layerkit secure 1", length=KEY_SIZE, n=2**14, r=8, p=1)
    return Cipher(kdf.derive(secret.encode()))


class Sealer:
    """One direction of traffic, under a random key. A packet's number is its nonce."""

    def __init__(self, key: bytes) -> None:
        self.key, self._cipher, self.count = key, Cipher(key), 0

    def seal(self, data: bytes) -> tuple[int, bytes]:
        self.count += 1
        return self.count, self._cipher.seal(self.count.to_bytes(NONCE_SIZE), data)


class Opener:
    """The other end of a `Sealer`. It takes each packet after number `count` once."""

    def __init__(self, key: bytes, count: int) -> None:
        self.key, self._cipher = key, Cipher(key)
        #: Bit n stands for the packet n before the highest.
        self._highest, self._seen = count, _MASK

    def open(self, number: int, box: bytes) -> bytes | str:
        """The data, or the reason to drop it."""
        data = self._cipher.open(number.to_bytes(NONCE_SIZE), box) if number > 0 else None
        if data is None:
            return "not_authentic"
        behind = self._highest - number
        if behind < 0:
            self._seen = (self._seen << min(-behind, REPLAY_WINDOW) | 1) & _MASK
            self._highest = number
        elif behind >= REPLAY_WINDOW or self._seen >> behind & 1:
            return "replayed"
        else:
            self._seen |= 1 << behind
        return data
