"""Requests that only the leader can answer. Each is safe to repeat, so it is asked again of every
new leader until one has answered."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import attrs

from layerkit import Call, Rejected
from layerkit.toolkit import new_incarnation

from .server import Role, Server
from .wire import Answer, Question

#: Takes the answer, or else None and the reason for a refusal.
Reply = Callable[[Any, str | None], object]


@attrs.define
class _Open:
    call: Call[Any]
    question: Question
    asked: float = 0.0


class Questions:
    def __init__(self, server: Server) -> None:
        self._server = server
        #: On the leader: the function that answers each kind, given the argument.
        self.handlers: dict[str, Callable[[Any, Reply], object]] = {}
        self._open: dict[int, _Open] = {}
        self._last = new_incarnation(server.ctx) << 24
        server.on_change.append(lambda: server.ctx.soon(self.repeat, 0.0))

    def ask(self, call: Call[Any], kind: str, argument: str | int | None = None) -> None:
        number = self._last = self._last + 1
        self._open[number] = _Open(call, Question(number, kind, argument))
        call.on_cancel(functools.partial(self._open.pop, number, None))
        self._send(self._open[number])

    def repeat(self, older_than: float) -> None:
        for each in list(self._open.values()):
            if self._server.ctx.now - each.asked >= older_than:
                self._send(each)

    def _send(self, open: _Open) -> None:
        server, open.asked = self._server, self._server.ctx.now
        if server.role is Role.LEADER:
            self.asked(open.question, None)
        elif server.leader is not None:
            server.send(server.leader, open.question.copy())

    def asked(self, question: Question, peer: str | None) -> None:
        def reply(value: Any, refusal: str | None) -> None:
            answer = Answer(question.number, value, refusal)
            self.answered(answer) if peer is None else self._server.send(peer, answer)

        if self._server.role is not Role.LEADER:
            self._server.ctx.drop(question, "not_leader")
        elif (handler := self.handlers.get(question.kind)) is None:
            reply(None, f"the leader's version of layerkit does not know `{question.kind:.40}`")
        else:
            handler(question.argument, reply)

    def answered(self, answer: Answer) -> None:
        if (open := self._open.pop(answer.number, None)) is None:
            return
        if answer.refusal is None:
            open.call.succeed(answer.value)
        else:
            open.call.fail(Rejected(answer.refusal))
