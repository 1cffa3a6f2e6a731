"""One call of `request`, `gather` or `submit`, short of waiting."""

from __future__ import annotations

import math
from typing import Any

from layerkit.kernel import LayerkitError
from layerkit.kernel.events import new_message
from layerkit.layers.common.replication import Submitted
from layerkit.layers.common.requests import Ask, Withdraw

from .callbacks import Call
from .channel import ChannelCore
from .outcome import Outcome

#: Seconds for which a reply is awaited by default.
TIMEOUT = 30.0


class Exchange(Outcome[None]):
    """Is done once each peer has replied or failed. It is made on the caller's thread."""

    __slots__ = ("_body", "_core", "_nested", "_open", "_timeout", "_to", "_topic", "replies")

    def __init__(
        self,
        core: ChannelCore,
        body: Any,
        to: str | None,
        topic: str | None,
        timeout: float | None,
        nested: bool,
    ) -> None:
        """With no `to`, it is for all the other members."""
        super().__init__()
        core.require("gather" if to is None else "request")
        self._body, _, self._topic, _ = core.prepare(body, None, topic, None)
        self._core, self._nested = core, nested
        self._to, self._timeout = to, math.inf if timeout is None else timeout
        self._open: dict[str, Ask] = {}
        #: Each peer's reply, or the error in its place.
        self.replies: dict[str, Any] = {}

    def start(self) -> None:
        core, own = self._core, self._core.node.address
        if core.left is not None:
            self.fail(core.closed_error())
            return
        for peer in core.app.others() if self._to is None else [self._to]:
            message = new_message(self._body, peer, self._topic, None, own)
            self._open[peer] = Ask(message, self._nested, self._timeout, self._replied, self._end)
        if not self._open:
            self.succeed(None)
            return
        core.app.expect_answer(+1)
        for ask in list(self._open.values()):
            core.bound.contexts[0].down(ask)

    def withdraw(self) -> None:
        """Its caller has stopped waiting."""
        for peer, ask in list(self._open.items()):
            self._core.bound.contexts[0].down(Withdraw(ask))
            self._end(peer, None)

    def reply(self) -> Any:
        """The one peer's reply. Raises the error in its place."""
        (reply,) = self.replies.values()
        if isinstance(reply, Exception):
            raise reply
        return reply

    def _replied(self, peer: str, body: Any) -> None:
        try:
            body = None if body is None else self._core.decode(body)
        except Exception as error:
            body = LayerkitError(f"the codec refused the reply of {peer}: {error}")
        self._end(peer, body)

    def _end(self, peer: str, reply: Any) -> None:
        del self._open[peer]
        self.replies[peer] = reply
        if not self._open:
            self._core.app.expect_answer(-1)
            self.succeed(None)


class Submission(Outcome[Any]):
    """What `on_message` returned here for a message to all. It is made on the caller's thread."""

    __slots__ = ("_core", "_message", "_timeout", "waited")

    def __init__(
        self,
        core: ChannelCore,
        body: Any,
        topic: str | None,
        timeout: float | None,
        waits_in: Call | None,
    ) -> None:
        """`waits_in` is the callback of this channel that is held up by the call, if one is."""
        super().__init__()
        if core.app.replica is None:
            core.require("submit")
        if waits_in is not None and waits_in.to_reply is None:
            raise LayerkitError(
                "this callback would wait for a message that is applied only after it has "
                "returned: use `send` here, or `submit` from elsewhere"
            )
        body, _, topic, _ = core.prepare(body, None, topic, None)
        self._core, self._message = core, Submitted(body, topic)
        self._timeout = math.inf if timeout is None else timeout
        #: Seconds of the timeout that went on waiting for room in the backlog.
        self.waited = 0.0

    def start(self) -> None:
        app, timeout = self._core.app, self._timeout
        assert app.replica is not None
        if self._core.ended:
            self.fail(app.failure or self._core.closed_error())
        else:
            self._message.ticket = app.replica.issue(self, timeout - self.waited, timeout)
            app.outbox.submit_special(self._message)

    def withdraw(self) -> None:
        """Its caller has stopped waiting. The message goes on."""
        assert self._core.app.replica is not None
        self._core.app.replica.withdraw(self._message.ticket)

    def _settle(self) -> None:
        self.withdraw()
        super()._settle()
