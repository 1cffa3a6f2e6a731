"""What the monitor answers, and to whom."""

from __future__ import annotations

import hmac
import importlib.resources
import json
import secrets
from collections.abc import Callable, Iterable
from typing import Any

from twisted.web.resource import Resource

from layerkit.api.node import NodeCore
from layerkit.kernel import ConfigError
from layerkit.wire import address

from . import state
from .metrics import Metrics
from .recent import Recent

_FILES = {
    b"/": ("monitor.html", "text/html; charset=utf-8"),
    b"/monitor.css": ("monitor.css", "text/css; charset=utf-8"),
    b"/monitor.js": ("monitor.js", "text/javascript; charset=utf-8"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "layerkit",
    "X-Content-Type-Options": "nosniff",
}
_TEXT = "text/plain; charset=utf-8"


class _Refusal(Exception):
    def __init__(self, status: int, reason: str, text: str) -> None:
        self.status, self.reason, self.text = status, reason, text


class Pages(Resource):
    isLeaf = True

    def __init__(
        self, node: NodeCore, recent: Recent, hosts: Iterable[str], leave: Callable[[str], bool]
    ) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.token = secrets.token_urlsafe(24)
        #: Requests and connections that were turned away, by reason.
        self.refused: dict[str, int] = {}
        self._node, self._recent, self._leave = node, recent, leave
        self._hosts = {each.lower().rstrip(".") for each in hosts}
        self._metrics = Metrics(node)

    def count_refusal(self, reason: str) -> None:
        self.refused[reason] = self.refused.get(reason, 0) + 1

    def render(self, request: Any) -> bytes:
        try:
            self._admit(request)
            body, kind = self._answer(request)
        except _Refusal as refusal:
            self.count_refusal(refusal.reason)
            request.setResponseCode(refusal.status)
            body, kind = f"{refusal.text}\n".encode(), _TEXT
        except Exception:
            self._node.kernel.runtime.log.exception("the monitor failed to answer")
            request.setResponseCode(500)
            body, kind = b"The monitor failed: see the node's log.\n", _TEXT
        for name, value in (_HEADERS | {"Content-Type": kind}).items():
            request.setHeader(name, value)
        return body

    def _admit(self, request: Any) -> None:
        host = _header(request, "Host")
        # A site can point a name of its own at this address, and so become the page's origin.
        if not self._is_ours(host) and not self._has_token(request):
            cure = "Ask by address, send the token, or list this name in `monitor_hosts`."
            raise _Refusal(403, "host", cure)
        origin, site = _header(request, "Origin"), _header(request, "Sec-Fetch-Site")
        foreign = origin and origin.partition("://")[2] != host
        linked = request.path == b"/"  # The page itself holds nothing about the node.
        if foreign or (site in ("cross-site", "same-site") and not linked):
            raise _Refusal(403, "origin", "Other sites may not use the monitor.")
        if request.has_body:
            raise _Refusal(413, "body", "The monitor takes no request body.")

    def _answer(self, request: Any) -> tuple[bytes, str]:
        path = request.path
        if path not in (*_FILES, b"/stats.json", b"/metrics", b"/leave"):
            raise _Refusal(404, "path", "There is /, /stats.json, /metrics and /leave.")
        allowed = ("POST",) if path == b"/leave" else ("GET", "HEAD")
        if request.method.decode(errors="replace") not in allowed:
            request.setHeader("Allow", ", ".join(allowed))
            raise _Refusal(405, "method", f"Use {allowed[0]}.")
        if path == b"/metrics":
            return self._metrics.render(_header(request, "Accept"))
        if path == b"/stats.json":
            stats = state.describe(self._node, self._recent) | {"refused": self.refused}
            return json.dumps(stats).encode(), "application/json"
        if path in _FILES:
            name, kind = _FILES[path]
            return importlib.resources.files(__package__).joinpath(name).read_bytes(), kind
        if not self._has_token(request):
            raise _Refusal(403, "token", "Leaving needs the token from the monitor's URL.")
        if not self._leave(request.args.get(b"channel", [b""])[0].decode(errors="replace")):
            raise _Refusal(404, "channel", "This node has no such channel.")
        request.setResponseCode(202)
        return b"Leaving.\n", _TEXT

    def _is_ours(self, host: str) -> bool:
        try:
            name = address.split(host if ":" in host.rpartition("]")[2] else f"{host}:80")[0]
        except ConfigError:
            return False
        labels = name.lower().rstrip(".").split(".")
        wildcards = (".".join(["*", *labels[start:]]) for start in range(1, len(labels)))
        named = not self._hosts.isdisjoint([".".join(labels), *wildcards])
        return named or address.is_numeric(address.join(name, 80))

    def _has_token(self, request: Any) -> bool:
        given = request.getHeader(b"Authorization") or b""
        return hmac.compare_digest(given, f"Bearer {self.token}".encode())


def _header(request: Any, name: str) -> str:
    return str((request.getHeader(name.encode()) or b"").decode("latin-1"))
