"""Fault schedules, and Hypothesis strategies that make and shrink them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs

from layerkit.kernel import ConfigError
from layerkit.kernel.errors import missing_extra, nearest

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

#: Each kind of fault, with the amounts that are tried, mildest first.
KINDS: dict[str, tuple[float, ...]] = {
    "loss": (0.1, 0.2, 0.4),  # The share of all packets.
    "partition": (0,),  # The nodes are cut off from the rest.
    "slow": (0.05, 0.5, 5),  # Seconds that their applications take over a message.
    "throttle": (1e6, 64e3),  # Bit/s of their links.
    "restart": (0,),  # They crash, and start again at the end.
    "crash": (0,),  # They crash for good.
    "cut": (0,),  # Their packets do not reach the node with the next number.
    "freeze": (0,),  # Their processes stop, as by SIGSTOP.
}
#: Kinds that only a `GroupTrial` knows.
GROUP_KINDS = (
    "scatter",  # The nodes are cut off from the rest, and from each other.
    "leave",  # They close, and start again at the end.
    "raise",  # Their `on_message` raises, once.
)
#: Kinds that only a `DeploymentTrial` knows, with their amounts. Newcomers close again later.
DEPLOYMENT_KINDS: dict[str, tuple[float, ...]] = {
    "surge": (0.02, 1.2),  # Enough newcomers to found a group. Seconds that members answer late.
    "rival": (0, 30),  # The same, cut off for long enough to found one. Messages that they apply.
    "firewall": (0,),  # The same, but they reach only these nodes.
    "busy-join": (0,),  # A link to a newcomer stalls while it joins and the members send.
    "reconfigure": (2, -2),  # The nodes restart with other settings. What is added to `expect`.
    "bad-snapshot": (1, math.inf),  # How often their `snapshot` raises, as a newcomer joins.
    "bad-restore": (1, math.inf),  # How often a newcomer's `restore` raises.
    "bad-codec": (0,),  # Their codec refuses one message.
    "raise-apart": (0,),  # The others' `on_message` raises, just as these nodes are cut off.
}


@attrs.frozen
class Fault:
    """`kind` strikes `nodes`, by number, from `at` seconds into a trial for `lasts` seconds."""

    kind: str
    at: float
    lasts: float
    nodes: tuple[int, ...] = ()
    amount: float = 0
    #: In a `GroupTrial`, the wire name of an event. The fault then waits, from `at`, until one is
    #: sent, and with no `nodes` strikes its sender or its receiver.
    during: str | None = None

    def __attrs_post_init__(self) -> None:
        _check(self.kind)


def fault_schedules(
    nodes: int,
    kinds: Sequence[str] = tuple(KINDS),
    *,
    duration: float = 20.0,
    most: int = 4,
    spare: int = 0,
) -> SearchStrategy[list[Fault]]:
    """Up to `most` faults that begin within `duration`. The first `spare` nodes never crash."""
    st = _strategies()
    tenths = st.integers(0, int(10 * duration)).map(lambda count: count / 10)

    def of_kind(kind: str) -> Any:
        _check(kind)
        first = spare if kind in ("crash", "restart") else 0
        some = st.sets(st.integers(first, nodes - 1), min_size=1, max_size=max(nodes // 2, 1))
        return st.builds(
            Fault,
            st.just(kind),
            tenths,
            tenths.map(lambda seconds: round(0.1 + 2 * seconds, 1)),
            st.just(()) if kind == "loss" else some.map(sorted).map(tuple),
            st.sampled_from(KINDS[kind]),
        )

    return st.lists(st.one_of(*map(of_kind, kinds)), max_size=most)  # type: ignore[no-any-return]


def seeds() -> SearchStrategy[int]:
    return _strategies().integers(0, 2**16)  # type: ignore[no-any-return]


def _check(kind: str) -> None:
    if kind not in (*KINDS, *GROUP_KINDS, *DEPLOYMENT_KINDS):
        raise ConfigError(f"there is no kind of fault `{kind}`{nearest(kind, KINDS)}")


def _strategies() -> Any:
    try:
        from hypothesis import strategies
    except ImportError:
        raise missing_extra("making fault schedules", "hypothesis", "testing") from None
    return strategies
