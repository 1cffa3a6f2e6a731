"""Appia's layers and parameters, where layerkit has the equivalent."""

from __future__ import annotations

import itertools
from collections.abc import Container, Mapping

import attrs

from . import units
from .model import SessionSpec
from .problems import Problems
from .tree import Item, Text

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
    "loopback.LoopbackLayer": "loopback",
    **dict.fromkeys(
        [
            *("group.bottom.GroupBottomLayer", "group.sync.VSyncLayer"),
            *("group.heal.GossipOutLayer", "group.remote.RemoteGossipOutLayer"),
            *("group.suspect.SuspectLayer", "group.phiSuspect.PhiSuspectLayer"),
            *("group.intra.IntraLayer", "group.inter.InterLayer", "group.heal.HealLayer"),
            *("group.stable.StableLayer", "group.leave.LeaveLayer"),
        ],
        "group",
    ),
    "group.primary.PrimaryViewLayer": "primary",
    "causalWaiting.CausalWaitingLayer": "causal",
    "total.sequencer.TotalSequencerLayer": "total",
    "total.token.TotalTokenLayer": "total",
    "total.seto.SETOLayer": "total",
    "uniform.UniformLayer": "uniform",
}
#: The layers whose protocols are our own, so that none of Appia's parameters carries over.
_REDESIGNED = ("group", "primary", "causal", "total", "uniform")
#: The bridges between a stack and a Java application, which `app` stands for.
_BRIDGES = tuple(
    f"net.sf.appia.jgcs.protocols.top.{each}" for each in ("TOPLayer", "SimpleTOPLayer")
)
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


def fold(
    sessions: list[SessionSpec], problems: Problems
) -> tuple[list[SessionSpec], dict[str, str | None]]:
    """Make one session of adjacent classes that are all parts of `group`, and leave out bridges.

    Also returns, for each name that is gone, the session that now stands for it, if one does.
    """
    kept: list[SessionSpec] = []
    aliases: dict[str, str | None] = {}
    for layer, run in itertools.groupby(sessions, lambda each: equivalent(str(each.layer))):
        for place, session in enumerate(run):
            if session.layer in _BRIDGES:
                aliases[session.name] = None
            elif layer != "group" or not place:
                kept.append(session)
            elif session.sharing != kept[-1].sharing:
                text = f"`{session.name}` and `{kept[-1].name}` are one session: share both alike"
                problems.error(session.where, text)
            else:
                aliases[session.name] = kept[-1].name
                kept[-1] = attrs.evolve(
                    kept[-1], parameters=session.parameters | kept[-1].parameters
                )
            if layer == "total" and "sequencer" not in str(session.layer):
                problems.warn(session.where, f"`{session.name}` orders by a sequencer here")
    return kept, aliases


def translate(
    name: str, given: Mapping[str, Item], valid: Container[str], problems: Problems
) -> dict[str, Item]:
    """The parameters of a session of the class `name`, under our names and in our units."""
    known = _PARAMETERS.get(layer := equivalent(name) or "", {})
    if layer in _REDESIGNED:
        known = {key: None for key in given if key not in valid}
    ours = {}
    for key, item in given.items():
        if layer in _REDESIGNED and key.startswith("gossip"):
            text = f"`{key}` is for Appia's rendezvous server, and is not used: give `join`"
            problems.warn(item.where, text)
        elif key not in known:
            ours[key] = item
        elif (target := known[key]) is None:
            problems.warn(item.where, f"Appia's `{key}` has no meaning here and is not used")
        else:
            bare = units.quantity(str(item.value)) is not None
            ours[target[0]] = Item(Text(f"{item.value}{target[1]}"), item.where) if bare else item
    return ours
