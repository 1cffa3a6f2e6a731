"""The stacks that the suite runs on, and the rows from which each is exempt, with the reason.

In every test the first node is the contact and the main sender, and all nodes subscribe to
everything. `pytest tests/faults --stack FILE` runs the suite on any other stack.
"""

from pathlib import Path

import attrs


@attrs.frozen
class Profile:
    stack: str
    exempt: dict[str, str] = attrs.Factory(dict)
    #: Whether the other nodes may send too.
    anyone_sends: bool = True
    #: Seconds within which a silent peer is noticed, and a healed network is one group again.
    notices_within: float = 30
    heals_within: float = 120
    #: Settings that make its buffers small, so that tests can fill them quickly.
    small: dict[str, object] = attrs.Factory(dict)
    #: Settings for the slow peer, if by default the stack would hold all that it is sent.
    modest: dict[str, object] = attrs.Factory(dict)
    #: The most bytes that may be sent for each byte of a large payload that is delivered.
    copies: float = 1.5
    #: Whether a sender receives its own messages.
    echoes: bool = False


BEST_EFFORT = dict.fromkeys(["uncounted_loss", "last_value_expires"], "it is best effort")
NO_HISTORY = {"last_value_expires": "it has no history: what a broken link held is reported"}
IN_HISTORY = {"last_value_expires": "it promises repair only while a message is in the history"}
WAITS = "`send` waits for its peer, by promise"
BY_VIEW = {
    "last_value_expires": "a member that was out gets the state, or else a notice, and no messages",
    "slow_peer": "`send` waits until the member is excluded: see tests/layers/group",
}
HALTS = dict.fromkeys(
    ["drifting_counters", "restart", "half_open_link"],
    "half of its members crash, so it stops, by promise: see tests/layers/group",
)
#: By design, every relay pushes the payload to five members, or to all of its neighbours.
FANOUT, FLOOD = 6.5, 8.5
TCP = {"tcp.window": "2kB"}
WINDOW = {"group.window": "2kB"}
GOSSIP = TCP | {"semantic.capacity": "4kB"}

PROFILES = [
    Profile("tcp", NO_HISTORY | {"slow_peer": WAITS}, small=TCP),
    Profile("udp", NO_HISTORY | {"slow_peer": WAITS}, small={"fifo.window": "2kB"}),
    Profile("gossip", small=GOSSIP | {"repair.history": "200kB"}),
    Profile("cluster", small=GOSSIP | {"repair.history": "200kB"}),
    Profile("group", BY_VIEW, small=WINDOW, echoes=True),
    Profile(
        str(Path(__file__).with_name("replicated.yaml")), BY_VIEW | HALTS, small=WINDOW, echoes=True
    ),
    Profile("gossip-eager", BEST_EFFORT, small=GOSSIP, copies=FANOUT),
    Profile(
        "gossip-plain",
        BEST_EFFORT | {"keep_latest_per_key": "its loss is probabilistic, whatever the key"},
        small=GOSSIP,
        copies=FANOUT,
    ),
    Profile(
        "dimi",
        IN_HISTORY,
        anyone_sends=False,
        small=TCP | {"stream.buffer": "200kB"},
        modest={"stream.buffer": "1MB"},
    ),
    Profile(
        "livefeeds",
        IN_HISTORY,
        notices_within=135,
        heals_within=135,
        small={"courier.window": "2kB", "feed-repair.history": "200kB"},
        modest={"filtered-broadcast.hold": "1MB"},
    ),
    Profile("dsr", BEST_EFFORT, copies=FLOOD),
    Profile("dsr-walk", BEST_EFFORT, copies=FLOOD),
    Profile("dsr-walk-symmetric", BEST_EFFORT, copies=FLOOD),
]
