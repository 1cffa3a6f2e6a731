"""Fetches another node's whole member list, and serves this one's."""

from __future__ import annotations

from collections.abc import Iterable

from layerkit.kernel import Context
from layerkit.toolkit import BoundedMap

from .wire import ListPage, ListRequest, Record

#: Bytes of records in one event, so that it fits a datagram.
PAGE = 16_000
#: Requests whose answers are awaited, and the pages of one answer.
MAX_OPEN, MAX_PAGES = 64, 1024


class ListExchange:
    def __init__(self, ctx: Context, incarnation: int) -> None:
        self._ctx, self._incarnation = ctx, incarnation
        self._serial = 0
        #: For each request: whom it was sent to and when, and the pages that have come.
        self._open: BoundedMap[int, tuple[str, float, dict[int, list[Record]]]] = BoundedMap(
            MAX_OPEN
        )

    def request(self, peer: str, own: Record | None, *, unless_within: float) -> None:
        """Ask for `peer`'s list, unless it has been asked lately and has yet to answer."""
        since = self._ctx.now - unless_within
        if not any(name == peer and time > since for name, time, _ in self._open.values()):
            self._serial += 1
            self._open[self._serial] = peer, self._ctx.now, {}
            self._ctx.down(ListRequest(self._incarnation, own, self._serial, to=peer))

    def serve(self, request: ListRequest, records: Iterable[Record]) -> None:
        pages = in_pages(records)
        for index, page in enumerate(pages):
            fields = request.serial, index, len(pages), page
            self._ctx.down(ListPage(self._incarnation, *fields, to=request.source))

    def take(self, page: ListPage) -> tuple[str, list[Record]] | None:
        """Once a list is whole: the name by which it was asked for, and its records."""
        if page.serial not in self._open or not 0 <= page.index < page.count <= MAX_PAGES:
            self._ctx.drop(page, "unasked")
            return None
        name, _, pages = self._open[page.serial]
        pages[page.index] = page.records
        if len(pages) < page.count:
            return None
        del self._open[page.serial]
        return name, [record for each in pages.values() for record in each]


def in_pages(records: Iterable[Record]) -> list[list[Record]]:
    """At least one page, even if it is empty."""
    pages: list[list[Record]] = [[]]
    size = 0
    for record in records:
        if size > PAGE:
            pages.append([])
            size = 0
        pages[-1].append(record)
        size += len(record.address) + len(record.meta) + 24
    return pages
