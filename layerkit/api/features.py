"""The parts of a channel's interface that need a certain layer in its stack."""

from __future__ import annotations

from collections.abc import Container

from layerkit.kernel import ConfigError

#: For each argument or method, the link property that it needs, the layer that gives that, and
#: a shipped stack with that layer.
_NEEDS = {
    **dict.fromkeys(["view", "meta", "on_view"], ("views", "presence", "cluster")),
    **dict.fromkeys(["request", "gather", "on_request"], ("requests", "rpc", "cluster")),
    **dict.fromkeys(["retain", "retract"], ("retention", "retain", "cluster")),
    "submit": ("view-synchrony", "group", "replicated"),
    "state": ("state-transfer", "state-transfer", "replicated"),
}


def require(name: str, properties: Container[str]) -> None:
    """Raise `ConfigError` if a stack with these link properties does not offer `name`."""
    if name in _NEEDS and _NEEDS[name][0] not in properties:
        raise ConfigError(
            f"`{name}` needs the layer `{_NEEDS[name][1]}`, which this stack lacks: add it, or "
            f"use the stack `{_NEEDS[name][2]}`"
        )
