"""Appia's layers and parameters, where layerkit has the equivalent."""

from __future__ import annotations

from collections.abc import Mapping

from .. import units
from ..problems import Problems
from ..tree import Item, Text

#: Class names below `protocols`, which releases of Appia have kept under several prefixes.
_LAYERS = {
    "tcpcomplete.TcpCompleteLayer": "tcp",
    "sslcomplete.SslCompleteLayer": "tcp",
    "udpsimple.UdpSimpleLayer": "udp",
    "fifo.FifoLayer": "fifo",
    "nakfifo.NakFifoLayer": "fifo",
    "nakfifo.multicast.NakFifoMulticastLayer": "fifo",
    "frag.FragLayer": "frag",
    "loopBack.LoopBackLayer": "loopback",
    "drop.DropLayer": "drop",
    "measures.throughput.ThroughputLayer": "meter",
}
_PREFIXES = ("net.sf.appia.protocols.", "org.continuent.appia.protocols.", "appia.protocols.")

#: For each of our layers, Appia's parameters: our name and the unit of a bare number, or None
#: for one that has no meaning here.
_PARAMETERS: dict[str, dict[str, tuple[str, str] | None]] = {
    "tcp": dict.fromkeys(
        ("dest_timeout", "max_inactivity", "reader_sotimeout", "close_inactive_sockets")
    ),
    "udp": {
        "max_udp_message_size": ("max_datagram", "B"),
        **dict.fromkeys(("local_address", "reader_sotimeout")),
    },
    "fifo": {
        "max_recv_time": ("timeout", "ms"),
        **dict.fromkeys(("timer_period", "resend_nack_time", "max_appl_time", "max_sent_time")),
        **dict.fromkeys(("confirm_rounds", "debug")),
    },
    "frag": {"frag_size": ("size", "B")},
}


def equivalent(name: str) -> str | None:
    """The shipped layer that stands for one of Appia's classes."""
    prefix = next((each for each in _PREFIXES if name.startswith(each)), None)
    return None if prefix is None else _LAYERS.get(name.removeprefix(prefix))


def needs_tls(name: str) -> bool:
    return equivalent(name) == "tcp" and name.endswith("SslCompleteLayer")


def translate(name: str, given: Mapping[str, Item], problems: Problems) -> dict[str, Item]:
    """The parameters of a session of the class `name`, under our names and in our units."""
    known = _PARAMETERS.get(equivalent(name) or "", {})
    ours = {}
    for key, item in given.items():
        if key not in known:
            ours[key] = item
        elif (target := known[key]) is None:
            problems.warn(item.where, f"Appia's `{key}` has no meaning here and is not used")
        else:
            bare = units.quantity(str(item.value)) is not None
            ours[target[0]] = Item(Text(f"{item.value}{target[1]}"), item.where) if bare else item
    return ours
