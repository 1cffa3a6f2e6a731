"""One channel's peers under `secure`, and the handshake by which each proves that it is there.

A greeting, sealed under the shared secret, carries its sender's keys and their packet counters.
The receiver accepts them only if the greeting echoes a nonce that it has just drawn. So a recording
is worthless, also to a node that has restarted, and nothing depends on a clock or a disk.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from layerkit.kernel import Context, Malformed, Sendable
from layerkit.kernel.notices import Refused, Undelivered, Unreachable
from layerkit.layers.common.events import LinkDown, LinkUp
from layerkit.layers.common.join_barrier import JoinBarrier
from layerkit.layers.common.prejoin import PreJoinQueue
from layerkit.toolkit import Alarm, Watermark
from layerkit.wire.codec import pack, unpack_as

from .ciphers import KEY_SIZE, NONCE_SIZE, Cipher, Opener, Sealer

#: Seconds between greetings to a peer that has not answered, and after which it is given up.
RETRY, PATIENCE = 0.25, 10.0
#: Seconds between notices about one peer; and those that are remembered for that.
COMPLAINT_PERIOD, MAX_COMPLAINTS = 10.0, 256
MAX_SECRETS = 8


@attrs.define
class Greeting(Sendable):
    """A `_Terms`, sealed under each of the sender's secrets."""

    wire_name = "secure.greeting"
    is_control = True
    nonce: bytes
    boxes: list[bytes]


@attrs.define
class NoCommonSecret(Sendable):
    """No secret here opens your greeting. Anyone could say so, so it is only ever reported."""

    wire_name = "secure.denied"
    is_control = True


@attrs.define
class Sealed(Sendable):
    wire_name = "secure"
    to_all: bool
    number: int
    box: bytes


@attrs.define
class SealedControl(Sealed):
    wire_name = "secure.c"
    is_control = True


@attrs.frozen(repr=False)
class _Terms:
    address: str
    channel: str
    #: A nonce to be echoed, unless no answer is wanted; and the echo of the receiver's.
    challenge: bytes
    echo: bytes
    #: Whether the sender has accepted the receiver's keys.
    accepted: bool
    keys: tuple[tuple[bytes, int], tuple[bytes, int]]


class _Peer:
    def __init__(self, ctx: Context, name: str) -> None:
        self.names = [name]
        self.sealer = Sealer(ctx.entropy(KEY_SIZE))
        #: For what it sends to us, and to everyone.
        self.openers: tuple[Opener, Opener] | None = None
        #: Whether each side has the other's keys.
        self.ready = self.pinned = False
        self.mark = Watermark()
        self.challenge = b""
        self.since = self.greeted = ctx.now - RETRY
        self.held = PreJoinQueue(ctx)


class Peers:
    """Runs the handshake with each peer of one channel, holds what is sent to a peer until that
    is done, and then seals and opens its traffic."""

    def __init__(self, ctx: Context, secrets: Sequence[Cipher], limit: int) -> None:
        self._ctx, self._secrets, self._limit = ctx, secrets, limit
        self._to_all = Sealer(ctx.entropy(KEY_SIZE))
        self._peers: dict[str, _Peer] = {}
        self.ready: dict[str, _Peer] = {}
        self.barrier = JoinBarrier(ctx, self.ready, self.send)
        #: Whether the link below has a broadcast of its own.
        self.broadcasts = False
        self._complaints: dict[str, float] = {}
        self._retry_timer = Alarm(ctx)

    @property
    def held(self) -> int:
        waiting = (each.held.messages for each in self._peers.values())
        return self.barrier.prejoin.messages + max(waiting, default=0)

    def send(self, event: Sendable) -> None:
        ctx, kind = self._ctx, SealedControl if event.is_control else Sealed
        peer = None if event.to is None else self.seek(event.to)
        if peer is not None and not peer.ready:
            peer.held.hold(event)
            self._block(peer, peer.held.full)
            return
        routes: list[tuple[str | None, Sealer]] = [(None, self._to_all)]
        if peer is not None or not self.broadcasts:
            receivers = [peer] if peer else self.ready.values()
            routes = [(each.names[0], each.sealer) for each in receivers]
        data = ctx.encode(event)
        for to, sealer in routes:
            sealed = event.wrap_in(kind(to is None, *sealer.seal(data)))
            sealed.to = to
            ctx.down(sealed)

    def receive(self, sealed: Sealed) -> None:
        ctx, name = self._ctx, sealed.source or ""
        peer = self._peers.get(name)
        data: bytes | str = "not_authentic"
        if peer is not None and peer.openers is not None:
            data = peer.openers[sealed.to_all].open(sealed.number, sealed.box)
        if isinstance(data, str):
            ctx.drop(sealed, data)
            if data == "not_authentic":  # One of us may have restarted.
                self._challenge(self.seek(name))
            return
        assert peer is not None
        if not peer.ready and not sealed.to_all:
            self._open(peer)
        ctx.up(sealed.unwrap(ctx.decode(data)))

    def seek(self, name: str) -> _Peer:
        """The peer of this name. A new one is greeted."""
        if name not in self._peers:
            self._challenge(self._add(name))
        return self._peers[name]

    def greeted(self, greeting: Greeting) -> None:
        ctx, name = self._ctx, greeting.source or ""
        if (terms := self._read(greeting, name)) is None:
            return
        peer = self._peers.get(name)
        if terms.echo and (peer is None or peer.challenge != terms.echo):
            peer = self._merge(name, terms.echo) or peer
        peer = peer or self._add(name)
        known = peer.openers is not None and peer.openers[0].key == terms.keys[0][0]
        fresh = bool(peer.challenge) and terms.echo == peer.challenge
        if fresh:
            if not known:
                peer.openers = Opener(*terms.keys[0]), Opener(*terms.keys[1])
            known = True
        elif not terms.challenge:
            ctx.drop(greeting, "replayed")
            return
        settled = fresh and terms.accepted
        if settled:
            peer.challenge = b""
        elif not peer.challenge and not (known and peer.ready):
            peer.challenge, peer.since = ctx.entropy(16), ctx.now
            self._retry_timer.ensure(RETRY, self._retry)
        if terms.challenge:
            self._greet(peer, terms.challenge, accepted=known)
        if settled:
            self._open(peer)

    def complain(self, name: str, notice: object) -> bool:
        """Give a notice, unless there has just been one about this peer."""
        if self._ctx.now < self._complaints.get(name, 0):
            return False
        if len(self._complaints) >= MAX_COMPLAINTS:
            self._complaints.clear()
        self._complaints[name] = self._ctx.now + COMPLAINT_PERIOD
        self._ctx.notify(notice)
        return True

    def forget(self, name: str, reason: str) -> None:
        """The link below is gone. The next one starts with new keys."""
        if (peer := self._peers.get(name)) is None:
            return
        for each in peer.names:
            del self._peers[each]
        self.ready.pop(peer.names[0], None)
        if messages := peer.held.messages:
            self._ctx.notify(Undelivered(name, messages, 0, reason))
        peer.held.discard()
        self._block(peer, False)
        self.barrier.tried(peer.names)

    def is_waiting_for(self, name: str) -> bool:
        return name in self._peers and not self._peers[name].ready

    def unpin(self, name: str) -> None:
        if name in self._peers:
            self._peers[name].pinned = False

    def close(self) -> None:
        self.barrier.prejoin.discard()
        for peer in self._peers.values():
            peer.held.discard()

    def _read(self, greeting: Greeting, name: str) -> _Terms | None:
        ctx, boxes = self._ctx, greeting.boxes[:MAX_SECRETS]
        opened = (secret.open(greeting.nonce, box) for secret in self._secrets for box in boxes)
        if (data := next(filter(None, opened), None)) is None:
            ctx.drop(greeting, "wrong_secret")
            if self.complain(name, Refused(name, "it does not share a secret with this node")):
                ctx.down(NoCommonSecret(to=name))
            return None
        terms: _Terms = unpack_as(_Terms, data)
        if any(len(key) != KEY_SIZE for key, _ in terms.keys):
            raise Malformed("its keys have the wrong size")
        same = terms.channel == ctx.channel
        if name != (terms.address if same else f"{terms.address}/{terms.channel}") or (
            name == ctx.address
        ):
            ctx.drop(greeting, "not_authentic")
            return None
        return terms

    def _add(self, name: str) -> _Peer:
        if len(self._peers) >= self._limit:
            # Unproven peers make way first, so that they cannot crowd out members.
            oldest = min(self._peers.values(), key=lambda each: (each.pinned, each.ready))
            self._give_up(oldest, "there are too many peers")
        peer = self._peers[name] = _Peer(self._ctx, name)
        return peer

    def _merge(self, name: str, echo: bytes) -> _Peer | None:
        """The peer `name`, if it is answering a greeting that went to another name for it."""
        waiting = (each for each in self._peers.values() if not each.ready)
        if (alias := next((each for each in waiting if each.challenge == echo), None)) is None:
            return None
        peer = self._peers.get(name) or _Peer(self._ctx, name)
        peer.names += alias.names
        peer.pinned |= alias.pinned
        self._peers.update(dict.fromkeys(peer.names, peer))
        self._block(alias, False)
        if peer.ready:
            self.barrier.confirm(alias.names)
        alias.held.release(self.send, lambda: True)
        return peer

    def _challenge(self, peer: _Peer) -> None:
        if not peer.challenge:
            peer.challenge, peer.since = self._ctx.entropy(16), self._ctx.now
        if self._ctx.now - peer.greeted >= RETRY * 0.99:
            self._greet(peer, b"", accepted=False)
        self._retry_timer.ensure(RETRY, self._retry)

    def _greet(self, peer: _Peer, echo: bytes, *, accepted: bool) -> None:
        ctx, peer.greeted = self._ctx, self._ctx.now
        keys = (peer.sealer.key, peer.sealer.count), (self._to_all.key, self._to_all.count)
        data = pack(_Terms(ctx.address, ctx.channel, peer.challenge, echo, accepted, keys))
        nonce = ctx.entropy(NONCE_SIZE)
        ctx.down(
            Greeting(nonce, [each.seal(nonce, data) for each in self._secrets], to=peer.names[0])
        )

    def _open(self, peer: _Peer) -> None:
        if not peer.ready:
            peer.ready = True
            self.ready[peer.names[0]] = peer
            self._ctx.up(LinkUp(peer.names[0]))
            self._block(peer, False)
            peer.held.release(self.send, lambda: True)
            self.barrier.confirm(peer.names)

    def _block(self, peer: _Peer, blocked: bool) -> None:
        if peer.mark.set(blocked):
            for name in peer.names:
                self._ctx.up(peer.mark.event(name))

    def _retry(self) -> None:
        for peer in dict.fromkeys(self._peers.values()):
            waited = self._ctx.now - peer.since
            if not peer.challenge:
                continue
            if waited < PATIENCE or (peer.pinned and not peer.ready):
                if self._ctx.now - peer.greeted >= min(waited / 4, 8 * RETRY):
                    self._challenge(peer)
                self._retry_timer.ensure(RETRY, self._retry)
            elif peer.ready:
                peer.challenge = b""
            else:
                self._give_up(peer, "it has not shown that it shares the secret")

    def _give_up(self, peer: _Peer, reason: str) -> None:
        name = peer.names[0]
        if peer.held.messages:
            self._ctx.notify(Unreachable(name, reason))
        self.forget(name, reason)
        self._ctx.up(LinkDown(name, reason, failed=not peer.ready))
