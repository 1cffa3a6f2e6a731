"""Each release, taken from git history, talks to today's code on real sockets."""

import contextlib
import itertools
import os

import pytest

from tests.support import eventually, free_address
from tests.survival.observed import RELEASED_STACKS
from tests.survival.released_node import Nodes
from tests.survival.releases import BAD_DROPS, BAD_NOTICES, RELEASES, SECOND, old_and_new

every_stack = pytest.mark.parametrize("stack", RELEASED_STACKS)
with_and_without_secure = pytest.mark.parametrize("secure", [False, True], ids=["clear", "secure"])
names = itertools.count()


@pytest.fixture(scope="module", params=RELEASES, ids=lambda release: release[:7])
def versions(request, tmp_path_factory):
    with old_and_new(request.param, tmp_path_factory.mktemp("release"), Nodes()) as found:
        yield found


class Member:
    def __init__(self, nodes, stack, secure, options):
        self._nodes, self._name, self._got = nodes, next(names), []
        self.address = self.call("open", stack, secure, options)
        self.is_open = True

    def call(self, method, *arguments):
        return getattr(self._nodes, method)(self._name, *arguments)

    def send(self, payload, **options):
        self.call("send", payload, options)

    @property
    def got(self):
        self._got += self.call("received")
        return self._got

    def data_from(self, sender):
        return [each[:3] for each in self.got if each[3] == sender.address and each[1] != "probe"]

    def check_understood(self):
        assert not [each for each in self.call("notices") if each[0] in BAD_NOTICES]
        assert not BAD_DROPS & set(self.call("drops"))

    def close(self, timeout=0):
        self.is_open = False
        return self.call("close", timeout)


@pytest.fixture
def start(versions, stack, secure):
    members = []

    def start(version, **options):
        members.append(Member(versions[version], stack, secure, options))
        members[-1].call("subscribe", "probe", None)
        members[-1].call("subscribe", "bids", "price < 100")
        return members[-1]

    yield start
    with contextlib.ExitStack() as closing:
        for member in members:
            if member.is_open:
                closing.callback(member.close)


def exchange(sender, receivers, stack):
    """Once a probe has got through, all that matches their filter reaches the receivers."""

    def probed():
        sender.send(0, topic="probe")
        heard = [{each[3] for each in receiver.got} for receiver in receivers]
        return all(sender.address in sources for sources in heard)

    eventually(probed, 60)
    large = os.urandom(20_000 if stack.startswith("dsr") else 100_000)
    wanted = [({"price": 1, "é": [None, True, 1.5]}, "bids", None), ({"price": 2}, "bids", "k")]
    wanted += [({"price": 3, "image": large}, "bids", "lot-7")]
    wanted += [({"price": price}, "bids", None) for price in range(4, 30)]
    sender.send({"price": 500}, topic="bids")
    sender.send({"price": 5}, topic="asks")
    for payload, topic, key in wanted:
        sender.send(payload, topic=topic, key=key)
    for receiver in receivers:
        eventually(lambda each=receiver: len(each.data_from(sender)) >= len(wanted), 30)
        got = receiver.data_from(sender)
        if stack not in ("tcp", "udp", "dimi"):
            got.sort(key=lambda each: each[0]["price"])
        assert got == wanted


@every_stack
@with_and_without_secure
@pytest.mark.parametrize(("contact", "joiner"), [("old", "new"), ("new", "old")])
def test_one_joins_the_other(start, stack, contact, joiner):
    first = start(contact)
    second = start(joiner, join=[first.address])
    second.call("ready")
    exchange(first, [second], stack)
    if stack != "dimi":  # Only its producer sends.
        exchange(second, [first], stack)
    if stack in ("tcp", "udp", "dsr"):
        second.send({"price": 99}, topic="bids", to=first.address)
        eventually(lambda: first.data_from(second)[-1][0] == {"price": 99})
    first.check_understood()
    second.check_understood()
    assert second.close(10) == 0


@every_stack
@with_and_without_secure
def test_a_mixed_group(start, stack):
    """Where the stack relays, settings make each version relay for the other."""
    places = []
    while len(set(places)) < 4:
        places = [free_address() for _ in range(4)]
    group = []
    for number, version in enumerate(["new", "old", "new", "old"]):
        settings, contacts = {}, places[:number]
        if stack.startswith("dsr"):
            beside = [n for n in (number - 1, number + 1) if 0 <= n < len(places)]
            settings["udp.neighbours"], contacts = [places[n] for n in beside], contacts[-1:]
        elif stack == "dimi":
            settings["tree.max_children"], contacts = 1, contacts[:1]
        elif stack.startswith("gossip"):
            settings["gossip.fanout"], contacts = 2, contacts[:1]
        group.append(start(version, listen=places[number], join=contacts, settings=settings))
        group[-1].call("ready")
    for sender in group[:1] if stack == "dimi" else (group[0], group[-1]):
        exchange(sender, [each for each in group if each is not sender], stack)
    for member in group:
        member.check_understood()


@pytest.mark.parametrize(("stack", "secure"), [("udp", True)])
@pytest.mark.parametrize(("stays", "restarts"), [("old", "new"), ("new", "old")])
def test_keys_are_renewed_after_a_restart(start, stack, stays, restarts):
    """The node that restarts has no contact, so it is up to its answer to the old keys."""
    place = free_address()
    first = start(restarts, listen=place)
    sender = start(stays, join=[place])
    exchange(sender, [first], stack)
    first.close()
    exchange(sender, [start(restarts, listen=place)], stack)


@pytest.mark.parametrize(("stack", "secure"), [("tcp", False), ("gossip", True)])
def test_a_range_of_ports_finds_a_released_node(start, stack):
    old = start("old")
    new = start("new", join=f"{old.address}-{old.address.partition(':')[2]}")
    exchange(new, [old], stack)
    old.check_understood()


@pytest.mark.parametrize(("stack", "secure"), [("dsr-walk", False)])
def test_a_stream_in_an_ip_group_with_released_nodes(start, stack):
    """The new nodes share broadcasts, which the old one hears and is sent copies beside."""
    settings = {"udp.group": "127.255.255.255:" + free_address().split(":")[1]}
    group = []
    for version in ("new", "old", "new", "new"):
        contacts = [each.address for each in group[:1]]
        group.append(start(version, listen=free_address(), join=contacts, settings=settings))
        group[-1].call("ready")
    exchange(group[0], group[1:], stack)
    for member in group:
        member.check_understood()


@pytest.mark.parametrize("versions", [SECOND], indirect=True, ids=[SECOND[:7]])
@pytest.mark.parametrize("stack", ["cluster"])
@with_and_without_secure
@pytest.mark.parametrize(("contact", "joiner"), [("old", "new"), ("new", "old")])
def test_a_mixed_cluster(start, stack, contact, joiner):
    first = start(contact, doubles=True)
    first.send({"price": 7}, topic="bids", key="kept", retain=True)
    second = start(joiner, join=[first.address])
    second.call("ready")
    assert eventually(lambda: second.data_from(first)) == [({"price": 7}, "bids", "kept")]
    assert second.call("request", 21, first.address) == 42
    exchange(second, [first], stack)
    for options in ({}, {"to": second.address}):
        before = len(second.data_from(first))
        burst = [({"price": 1}, "bids", f"key-{before + number}") for number in range(1000)]
        first.call("send_all", burst, options)
        eventually(lambda n=before: len(second.data_from(first)) >= n + 1000)
        assert sorted(second.data_from(first)[before:], key=str) == sorted(burst, key=str)
    first.check_understood()
    second.check_understood()
