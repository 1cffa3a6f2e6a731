"""Released nodes read no bundled batch, and must still get every message of a burst."""

import pytest

from tests.support import eventually
from tests.survival.test_release import exchange, start, versions  # noqa: F401


@pytest.mark.parametrize(
    ("stack", "secure"), [("udp", False), ("livefeeds", False), ("tcp", True)], ids=str
)
def test_a_burst_reaches_released_and_new_nodes(start, stack):  # noqa: F811
    """On `livefeeds` their filters are equal, so the first is the super node of a mixed chain."""
    group = [start("new")]
    for version in ("new", "old", "new"):
        group.append(start(version, join=[each.address for each in group]))
        group[-1].call("ready")
    burst = [({"price": -number}, "bids", None) for number in range(300)]
    for sender in group[1:3]:
        others = [each for each in group if each is not sender]
        exchange(sender, others, stack)
        before = len(others[0].data_from(sender))
        sender.call("send_all", burst, {})
        for other in others:
            eventually(lambda o=other, s=sender, n=before: len(o.data_from(s)) >= n + 300, 30)
            assert sorted(other.data_from(sender)[before:], key=str) == sorted(burst, key=str)
    for member in group:
        member.check_understood()
