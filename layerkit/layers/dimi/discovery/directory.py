"""A cell's list of the resources that have been announced to it, each until its lease runs out."""

from __future__ import annotations

from layerkit.toolkit import BoundedMap

from ..wire import Query, Resource

#: The most resources that are listed, resources in one answer, and queries that are remembered.
MAX_RESOURCES, MAX_ANSWERED, MAX_QUERIES = 4096, 64, 4096
#: The longest lease that is honoured, in seconds, and the highest TTL of a query.
MAX_LEASE, MAX_TTL = 3600.0, 16


class Directory:
    """There is one for each unit. It also recognises a query that comes by a second path."""

    def __init__(self) -> None:
        #: Each resource and when its lease ends, by type and URL.
        self._resources: dict[tuple[str, str], tuple[Resource, float]] = {}
        #: The highest TTL with which each recent query has come.
        self._queries: BoundedMap[tuple[str, int], int] = BoundedMap(MAX_QUERIES)

    def announce(self, resource: Resource, now: float) -> bool:
        """Add, renew or withdraw a resource. Returns false if there is no room for it."""
        key = resource.type, resource.url
        self._resources.pop(key, None)
        if len(self._resources) >= MAX_RESOURCES and len(self.current(now)) >= MAX_RESOURCES:
            return False
        if resource.lease > 0:
            self._resources[key] = resource, now + min(resource.lease, MAX_LEASE)
        return True

    def current(self, now: float) -> list[Resource]:
        listed = self._resources.items()
        self._resources = {key: (each, end) for key, (each, end) in listed if end > now}
        return [resource for resource, _ in self._resources.values()]

    def matching(self, query: Query, now: float) -> list[Resource]:
        wanted = query.criteria.items()
        found = (each for each in self.current(now) if each.type == query.type)
        return [each for each in found if wanted <= each.properties.items()][:MAX_ANSWERED]

    def note(self, query: Query) -> int | None:
        """Remember a query. Returns the highest TTL with which it has come before, if it has."""
        key = query.asker, query.token
        before = self._queries.get(key)
        self._queries[key] = max(query.ttl, before or 0)
        return before
