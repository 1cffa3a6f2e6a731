"""The calls between the application and a layer that gives `requests`."""

from __future__ import annotations

from typing import Any

import attrs

from layerkit.kernel import MessageCall


@attrs.define
class Request(MessageCall[Any]):
    """Down, from `request` and `gather`: have the node `message.to` answer `message`."""

    if_abandoned = "the request may or may not have run"
    answers_with_payload = True


@attrs.define
class IncomingRequest(MessageCall[Any]):
    """Up: the node `message.source` asks for an answer, which `on_request` gives."""

    answers_with_payload = True
