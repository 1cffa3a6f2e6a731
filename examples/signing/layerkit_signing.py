"""End-to-end signatures: a relay can neither alter a message nor forge one."""

import attrs
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from layerkit import STOP, Layer, Message, Sendable, down, notices, param, up


@attrs.define
class Signed(Sendable):
    wire_name = "signing.signed"
    body: bytes
    signer: bytes
    signature: bytes


@attrs.define
class Sign(Layer):
    """Signs each message, and delivers only those that a trusted key has signed."""

    provides = (Signed,)
    hides = (Message,)

    key: str = param("", "this node's Ed25519 private key, in hex", secret=True)
    trusted: tuple[str, ...] = param((), "the public keys whose messages are accepted, in hex")
    _key: Ed25519PrivateKey = attrs.field(init=False)

    def __attrs_post_init__(self):
        self._key = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(self.key))

    @down(Message)
    def sign(self, event, ctx):
        body = ctx.encode(event)
        signature = self._key.sign(f"{ctx.address} ".encode() + body)
        signer = self._key.public_key().public_bytes_raw()
        ctx.down(event.wrap_in(Signed(body, signer, signature)))
        return STOP

    @up(Signed)
    def verify(self, event, ctx):
        if event.signer.hex() not in self.trusted:
            return self.refuse(event, ctx)
        try:
            signer = Ed25519PublicKey.from_public_bytes(event.signer)
            signer.verify(event.signature, f"{event.source} ".encode() + event.body)
        except InvalidSignature:
            return self.refuse(event, ctx)
        ctx.up(event.unwrap(ctx.decode(event.body)))
        return STOP

    @up(Message)
    def refuse(self, event, ctx):
        ctx.notify(notices.Refused(event.source, "its message has no trusted signature"))
        return ctx.drop(event, "unsigned")
