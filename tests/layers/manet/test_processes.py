"""The stacks between real processes, over loopback UDP."""

import contextlib

import pytest

import layerkit
from tests.support import Process, eventually, free_address

#: A diamond with a tail: who hears whom.
HEARS = {"a": "bc", "b": "ad", "c": "ad", "d": "bce", "e": "d"}


@pytest.mark.parametrize("stack", ["dsr", "dsr-walk"])
def test_a_diamond_finds_the_other_route_when_a_relay_is_killed(stack):
    places = {}
    while len(set(places.values())) < len(HEARS):
        places = {name: free_address() for name in HEARS}
    with contextlib.ExitStack() as running:

        def start(name, stack, *options):
            neighbours = "udp.neighbours=" + ",".join(places[each] for each in HEARS[name])
            process = Process(stack, "--listen", places[name], "--set", neighbours, *options)
            return running.enter_context(process)

        def deliver(*lines):
            sender.write(*lines)
            eventually(lambda: set(lines) <= set(receiver.lines), 40)

        relays = {name: start(name, "dsr") for name in "bcd"}
        receiver = start("e", stack)
        assert all(each.address for each in (*relays.values(), receiver))
        sender = start("a", stack, "--to" if stack == "dsr" else "--join", places["e"])
        deliver("one", "two")
        # Each relay dies in its turn, so one of them dies while it is on the route.
        relays["b"].popen.kill()
        relays["b"].wait()
        deliver("three", "four")
        assert start("b", "dsr").address
        relays["c"].popen.kill()
        relays["c"].wait()
        deliver("five", "six")
        assert len(receiver.lines) == 6
        assert relays["d"].lines == []


@pytest.mark.parametrize("stack", ["dsr", "dsr-walk", "dsr-walk-symmetric"])
def test_a_stack_needs_only_a_contact(stack):
    lines = [str(number) for number in range(1000)]
    with (
        Process(stack, "--count", len(lines)) as receiver,
        Process(stack, "--join", receiver.address, "--exit") as sender,
    ):
        sender.write(*lines, end=True)
        assert (sender.wait(), receiver.wait()) == (0, 0)
        assert sorted(receiver.lines) == sorted(lines)


def test_a_stream_is_broadcast_in_an_ip_group():
    """On real sockets, in one process."""
    settings = {"udp.group": "127.255.255.255:" + free_address().split(":")[1]}
    with contextlib.ExitStack() as running:

        def start(**options):
            channel = layerkit.open("dsr-walk", listen="127.0.0.1:0", settings=settings, **options)
            return running.enter_context(channel)

        publisher = start()
        subscribers = [start(join=[publisher.address]) for _ in range(3)]
        for each in subscribers:
            each.subscribe()
            each.ready(timeout=20)
        for number in range(200):
            publisher.send(number)
        for each in subscribers:
            assert sorted(each.receive(timeout=20).payload for _ in range(200)) == list(range(200))
        assert 0 < publisher.stats()["dsr"]["tree_broadcasts"] < 50
