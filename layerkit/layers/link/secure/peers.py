"""One channel's peers under `secure`, and the handshake by which each proves that it is there.

A greeting, sealed under the shared secret, carries its sender's keys and their packet counters.
The receiver accepts them only if the greeting echoes a nonce that it has just drawn. So a recording
is worthless, also to a node that has restarted, and nothing depends on a clock or a disk.

A greeting is all that an outsider needs to guess the secret offline. So a node greets only those
that it wants to reach itself, and answers only greetings that open. Anything else draws one empty
prompt, and no state is kept for its sender.

Keys belong to the address that a peer has sealed into its greeting. If it answers a greeting that
went to another name, that name becomes its alias only on evidence that no outsider can forge.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from layerkit.events import LinkDown, LinkUp, Writable
from layerkit.kernel import Batch, Context, Malformed, Sendable
from layerkit.kernel.notices import Refused, Undelivered, Unreachable
from layerkit.layers.common.aliases import Aliases, Verdict
from layerkit.layers.common.groups import limit_below
from layerkit.layers.common.join_barrier import JoinBarrier
from layerkit.layers.common.naming import own_addresses
from layerkit.layers.common.prejoin import PreJoinQueue
from layerkit.toolkit import Alarm, BoundedMap, Watermark, encode_rows, pass_up_encoded
from layerkit.wire.batches import spans
from layerkit.wire.codec import pack, unpack_as

from .ciphers import KEY_SIZE, NONCE_SIZE, Cipher, Opener, Sealer
from .events import Greeting, NoCommonSecret, Sealed, SealedBatch, SealedControl, Terms

#: Seconds between greetings to a peer that has not answered, and after which it is given up.
RETRY, PATIENCE = 0.25, 10.0
#: Seconds between notices about one peer; and those that are remembered for that.
COMPLAINT_PERIOD, MAX_COMPLAINTS = 10.0, 256
#: Secrets that a node has, and addresses that a greeting lists.
MAX_SECRETS, MAX_ADDRESSES = 8, 16
#: Seconds that a node which dialled this one has to greet, before it is prompted.
SILENCE = 1.0
#: Bytes of messages that are sealed together.
MAX_BATCH = 32 * 1024


class _Peer:
    def __init__(self, ctx: Context, name: str) -> None:
        #: Its own address, and then its aliases.
        self.names = [name]
        self.sealer = Sealer(ctx.entropy(KEY_SIZE))
        #: For what it sends to us, and to everyone.
        self.openers: tuple[Opener, Opener] | None = None
        #: Whether each side has the other's keys.
        self.ready = False
        self.reads_batches = False
        #: Whether this node wants it, and so repeats its greeting. Else it only answers.
        self.sought = False
        #: The member that answers in its place; and whether that one takes its control events, as
        #: it does for a contact such as a load balancer's address.
        self.answered_by: str | None = None
        self.has_stand_in = False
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
        self.barrier = JoinBarrier(ctx, self.ready, self.send, self._is_linked)
        #: Whether the link below has a broadcast of its own.
        self.broadcasts = False
        self._complaints: dict[str, float] = {}
        self._retry_timer, self._invited = Alarm(ctx), Alarm(ctx)
        #: The names that `Connect` asked for, which are greeted without end.
        self._pinned: set[str] = set()
        self._aliases = Aliases(ctx, self._unbind)
        #: When each source was last prompted; and accepted links that have yet to greet.
        self._prompted: BoundedMap[str, float] = BoundedMap(MAX_COMPLAINTS)
        self._silent: set[str] = set()
        self._reserved: BoundedMap[str, float] = BoundedMap(self._limit)
        #: Messages are sealed together only right above a reliable transport. A datagram would grow
        #: too large, and a layer in between may need to see each message's key.
        is_on_stream = len(ctx.layers_below) == 1 and "reliable" in ctx.below
        self._max_batch = min(MAX_BATCH, limit_below(ctx)) if is_on_stream else 0

    @property
    def held(self) -> int:
        waiting = (each.held.messages for each in self._peers.values())
        return self.barrier.prejoin.messages + max(waiting, default=0)

    def send(self, event: Sendable) -> None:
        ctx, kind = self._ctx, SealedControl if event.is_control else Sealed
        peer = None if event.to is None else self.seek(event.to)
        if peer is not None and peer.has_stand_in and self._may_divert(event, peer):
            peer = self.ready.get(peer.answered_by or "", peer)
        if peer is not None and not peer.ready:
            peer.held.hold(event)
            self._block(peer, peer.held.full)
            return
        routes: list[tuple[str | None, Sealer]] = [(None, self._to_all)]
        if peer is not None or not self.broadcasts:
            receivers = [peer] if peer else self.ready.values()
            routes = [(each.names[0], each.sealer) for each in receivers]
            if peer is None and self.barrier.absent:
                self.barrier.passed_over(event)
        data = ctx.encode(event)
        for to, sealer in routes:
            sealed = event.wrap_in(kind(to is None, *sealer.seal(data)))
            sealed.to = to
            ctx.down(sealed)

    def send_all(self, batch: Batch) -> bool:
        """Seal the rows together. Returns False if they must be sent one by one."""
        if not self._max_batch or self.broadcasts or not self.barrier.reaching:
            return False
        if self.barrier.absent if batch.to is None else batch.to not in self.ready:
            return False
        receivers = list(self.ready.values()) if batch.to is None else [self.seek(batch.to)]
        if not batch.is_message:
            return False
        rows = encode_rows(batch)
        parts = [(pack(part := rows[span]), len(part)) for span in spans(rows, self._max_batch)]
        for peer in receivers:
            seal, to = peer.sealer.seal, peer.names[0]
            if peer.reads_batches:
                for data, count in parts:
                    self._ctx.down(SealedBatch(False, *seal(data), count, to=to))
            else:
                for row in rows:
                    self._ctx.down(Sealed(False, *seal(row), to=to))
        return True

    def receive(self, sealed: Sealed) -> None:
        ctx, name = self._ctx, sealed.source or ""
        peer = self._known_as(name)
        if not sealed.number:
            self._take_prompt(peer, sealed)
            return
        data: bytes | str = "not_authentic"
        if peer is not None and peer.openers is not None:
            data = peer.openers[sealed.to_all].open(sealed.number, sealed.box)
        if isinstance(data, str):
            ctx.drop(sealed, data)
            if data == "not_authentic":  # One of us may have restarted.
                self._prompt(name, to_all=sealed.to_all)
            return
        assert peer is not None
        if not peer.ready and not sealed.to_all:
            self._open(peer)
        if not isinstance(sealed, SealedBatch):
            ctx.up(sealed.unwrap(ctx.decode(data)))
        elif rows := unpack_as(list[bytes], data):
            pass_up_encoded(ctx, rows, name)

    def seek(self, name: str) -> _Peer:
        """The peer of this name. A new one is greeted."""
        peer = self._peers.get(name) or self._add(name)
        if not peer.sought:
            peer.sought, peer.since = True, self._ctx.now
            if not peer.ready:
                self._challenge(peer)
        return peer

    def pin(self, name: str) -> None:
        self._pinned.add(name)
        self.seek(name)

    def reserve(self, name: str) -> None:
        """For a while, no stand-in gets what is sent to this name."""
        if name not in self.ready and _is_contact(name, self._ctx):
            self._reserved.refresh(name, self._ctx.now + PATIENCE)

    def linked(self, name: str, *, accepted: bool) -> None:
        """There is a link below. Whoever dialled it greets."""

        def prompt() -> None:
            if name in self._silent and name not in self._peers:
                self._prompt(name, to_all=False)
            self._silent.discard(name)

        if not accepted:
            self.seek(name)
        elif name not in self._silent:
            self._silent.add(name)
            self._ctx.after(SILENCE, prompt)

    def unlinked(self, name: str, reason: str) -> None:
        self._silent.discard(name)
        if (peer := self._peers.get(name)) is not None and (peer.ready or not peer.sought):
            self.forget(name, reason)

    def names_of(self, name: str) -> list[str]:
        return list(self._peers[name].names) if name in self._peers else []

    def greeted(self, greeting: Greeting) -> None:
        ctx, name = self._ctx, greeting.source or ""
        if (terms := self._read(greeting, name)) is None:
            return
        if name in self._peers and self._known_as(name) is None:
            self._unbind(name)  # It was taken for another peer's alias.
        peer = self._peers.get(name)
        if terms.invites:
            if peer is None or peer.openers is None or peer.openers[1].key != terms.keys[1][0]:
                self._challenge(peer or self._add(name))
            return
        meant = None
        if terms.echo and (peer is None or peer.challenge != terms.echo):
            meant = next((e for e in self._peers.values() if e.challenge == terms.echo), None)
        peer = peer or self._add(name)
        if meant is not None and not meant.ready:
            peer.sought = True
            self._judge(meant, peer, terms.addresses)
        known = peer.openers is not None and peer.openers[0].key == terms.keys[0][0]
        fresh = bool(peer.challenge) and terms.echo == peer.challenge
        if fresh:
            if not known:
                peer.openers = Opener(*terms.keys[0]), Opener(*terms.keys[1])
            known, peer.reads_batches = True, terms.reads_batches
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
            self._aliases.forget(each)
        for alias in peer.names[1:]:
            self._seek_again(alias)
        self.ready.pop(peer.names[0], None)
        if messages := peer.held.messages:
            self._ctx.notify(Undelivered(name, messages, 0, reason))
        peer.held.discard()
        self._block(peer, False)
        self.barrier.tried(peer.names)

    def unpin(self, name: str) -> None:
        self._pinned.discard(name)

    def close(self) -> None:
        self.barrier.close()
        for peer in self._peers.values():
            peer.held.discard()

    def _is_linked(self, name: str) -> bool:
        return name in self._peers and self._peers[name].ready

    def _read(self, greeting: Greeting, name: str) -> Terms | None:
        ctx, boxes = self._ctx, greeting.boxes[:MAX_SECRETS]
        opened = (secret.open(greeting.nonce, box) for secret in self._secrets for box in boxes)
        if (data := next(filter(None, opened), None)) is None:
            ctx.drop(greeting, "wrong_secret")
            if self.complain(name, Refused(name, "it does not share a secret with this node")):
                ctx.down(NoCommonSecret(to=name))
            return None
        terms: Terms = unpack_as(Terms, data)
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
            oldest = min(self._peers.values(), key=lambda each: (self._is_pinned(each), each.ready))
            self._give_up(oldest, "there are too many peers")
        peer = self._peers[name] = _Peer(self._ctx, name)
        return peer

    def _is_pinned(self, peer: _Peer) -> bool:
        return not self._pinned.isdisjoint(peer.names)

    def _known_as(self, name: str) -> _Peer | None:
        """The peer whose own address this is."""
        peer = self._peers.get(name)
        return peer if peer is not None and peer.names[0] == name else None

    # Aliases

    def _judge(self, meant: _Peer, peer: _Peer, addresses: list[str] | None) -> None:
        """`peer` has answered a greeting for `meant`, and says that it listens at `addresses`."""
        ctx, name = self._ctx, meant.names[0]

        def current() -> bool:
            both = all(self._peers.get(each.names[0]) is each for each in (meant, peer))
            return both and not meant.ready

        def proved(same: bool) -> None:
            if not current():
                return
            if same:
                self._bind(meant, peer)
                return
            meant.answered_by = peer.names[0]
            if meant.held.messages and ctx.now - meant.since > SILENCE:
                self.complain(name, Unreachable(name, _why_not_ready(meant)))
            if addresses is None or _is_contact(name, ctx):
                self._aliases.judge(name, peer.names[0], presumed)

        def presumed(verdict: Verdict) -> None:
            if current() and addresses is None:  # The first release can give no better evidence.
                self._bind(meant, peer)
            elif current():
                meant.has_stand_in = True
                self._release_control(meant)

        self._aliases.prove(name, [peer.names[0], *(addresses or ())[:MAX_ADDRESSES]], proved)

    def _bind(self, alias: _Peer, peer: _Peer) -> None:
        self._block(alias, False)
        peer.names += alias.names
        self._peers.update(dict.fromkeys(alias.names, peer))
        if peer.ready:
            self.barrier.confirm(alias.names)
        alias.held.release(self.send, lambda: True)

    def _unbind(self, name: str) -> None:
        peer = self._peers.get(name)
        if peer is None or peer.names[0] == name:
            return
        del self._peers[name]
        peer.names.remove(name)
        self._aliases.forget(name)
        if peer.mark.blocked:
            self._ctx.up(Writable(name))
        self._seek_again(name)

    def _seek_again(self, alias: str) -> None:
        """A name that is wanted has lost its peer, and may lead to another."""
        if alias in self._pinned:
            self._ctx.after(0, lambda: alias in self._pinned and self.seek(alias))

    def _may_divert(self, event: Sendable, contact: _Peer) -> bool:
        is_reserved = self._reserved.get(contact.names[0], -math.inf) > self._ctx.now
        return event.is_control and not contact.ready and not is_reserved

    def _release_control(self, contact: _Peer) -> None:
        if contact.answered_by in self.ready:
            self.barrier.confirm(contact.names)
            for event in [contact.held.take() for _ in range(len(contact.held))]:
                self.send(event)

    # Greetings

    def _challenge(self, peer: _Peer) -> None:
        if not peer.challenge:
            peer.challenge, peer.since = self._ctx.entropy(16), self._ctx.now
        if self._ctx.now - peer.greeted >= RETRY * 0.99:
            self._greet(peer, b"", accepted=False)
        self._retry_timer.ensure(RETRY, self._retry)

    def _greet(self, peer: _Peer, echo: bytes, *, accepted: bool) -> None:
        ctx, peer.greeted = self._ctx, self._ctx.now
        keys = (peer.sealer.key, peer.sealer.count), (self._to_all.key, self._to_all.count)
        others = own_addresses(ctx)[1 : MAX_ADDRESSES + 1] if echo else []
        fields = ctx.address, ctx.channel, peer.challenge, echo, accepted, keys, others
        self._send_terms(Terms(*fields, reads_batches=True), peer.names[0])

    def _send_terms(self, terms: Terms, to: str | None) -> None:
        data, nonce = pack(terms), self._ctx.entropy(NONCE_SIZE)
        self._ctx.down(Greeting(nonce, [each.seal(nonce, data) for each in self._secrets], to=to))

    def _prompt(self, name: str, *, to_all: bool) -> None:
        now = self._ctx.now
        if name not in self._prompted or now - self._prompted[name] >= RETRY:
            self._prompted.refresh(name, now)
            self._ctx.down(SealedControl(to_all, 0, b"", to=name))

    def _take_prompt(self, peer: _Peer | None, prompt: Sealed) -> None:
        """Anyone can send one. So the greeting is no reply to it: it goes to the address that the
        peer has proved, or to those who hear this node's broadcasts in any case."""
        ctx = self._ctx
        if peer is not None and peer.ready:
            if not peer.challenge:
                peer.challenge, peer.since = ctx.entropy(16), ctx.now
                self._retry_timer.set(0, self._retry)
        elif prompt.to_all and self.broadcasts and self._to_all.count:
            self._invited.ensure(RETRY / 10, self._invite)
        else:
            ctx.drop(prompt, "not_authentic")

    def _invite(self) -> None:
        ctx = self._ctx
        keys = (ctx.entropy(KEY_SIZE), 0), (self._to_all.key, self._to_all.count)
        terms = Terms(ctx.address, ctx.channel, ctx.entropy(16), b"", False, keys, [], invites=True)
        self._send_terms(terms, None)

    def _open(self, peer: _Peer) -> None:
        if not peer.ready:
            peer.ready = True
            self.ready[peer.names[0]] = peer
            self._ctx.up(LinkUp(peer.names[0]))
            self._block(peer, False)
            peer.held.release(self.send, lambda: True)
            self.barrier.confirm(peer.names)
            for other in [each for each in self._peers.values() if each.has_stand_in]:
                self._release_control(other)

    def _block(self, peer: _Peer, blocked: bool) -> None:
        if peer.mark.set(blocked):
            for name in peer.names:
                self._ctx.up(peer.mark.event(name))

    def _retry(self) -> None:
        for peer in dict.fromkeys(self._peers.values()):
            waited = self._ctx.now - peer.since
            if not peer.challenge:
                continue
            if waited < PATIENCE or (self._is_pinned(peer) and not peer.ready):
                due = self._ctx.now - peer.greeted >= min(waited / 4, 8 * RETRY)
                if due and (peer.sought or peer.ready):
                    self._challenge(peer)
                self._retry_timer.ensure(RETRY, self._retry)
            elif peer.ready:
                peer.challenge = b""
            elif not peer.sought or (peer.has_stand_in and not peer.held):
                self.forget(peer.names[0], "")
            else:
                self._give_up(peer, _why_not_ready(peer))

    def _give_up(self, peer: _Peer, reason: str) -> None:
        name = peer.names[0]
        if peer.held.messages:
            self._ctx.notify(Unreachable(name, reason))
        self.forget(name, reason)
        self._ctx.up(LinkDown(name, reason, failed=not peer.ready))


def _is_contact(name: str, ctx: Context) -> bool:
    """A contact may be a URL, and a peer's name may end in a channel's."""
    places = (each.rpartition("://")[2].partition("/")[0] for each in ctx.contacts)
    return name.partition("/")[0] in places


def _why_not_ready(peer: _Peer) -> str:
    if peer.answered_by is None:
        return "it has not shown that it shares the secret"
    return (
        f"{peer.answered_by} answers in its place; if they are one node, use that address, "
        "or set `advertise` there"
    )
