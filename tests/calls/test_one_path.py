"""Requests and replies keep their order with sends, wait as they do, and end before `close`."""

import logging

import pytest

import layerkit
from layerkit import RemoteError, notices
from layerkit.sim import Simulation
from tests.faults.apis import EVERY_API, on
from tests.layers.cluster.support import Cluster
from tests.support import layers_of

ORDERED = {name: ["rpc", *layers_of(name)] for name in ("tcp", "udp")} | {"group": "group"}


@pytest.mark.parametrize("to", ["a:1", None])
@pytest.mark.parametrize("name", ORDERED)
def test_a_request_and_its_reply_follow_the_sends_before_them(name, to):
    def flood(sender, to):
        for _ in range(60):
            sender.send(bytes(50_000), to=to)
        sender.send("a small one, which a layer may gather with others", to=to)

    def count(request):
        flood(server, "b:1")
        return sum(each.source == "b:1" for each in server.received)

    sim = Simulation()
    server = sim.open(ORDERED[name], listen="a:1", on_request=count)
    client = sim.open(ORDERED[name], listen="b:1", join="a:1")
    client.ready()
    sim.run(1)
    flood(client, to)
    assert client.request(None, to="a:1") == 61
    assert sum(each.source == "a:1" for each in client.received) == 61


@pytest.mark.parametrize("stack", ["cluster", "gossip", ["sender-order", {"include": "gossip"}]])
def test_a_key_does_not_go_backwards_between_a_broadcast_and_a_unicast(stack):
    sim = Simulation(1)
    sender, *others = (sim.open(stack, listen=f"n{n}:1", join="n0:1") for n in range(10))
    sim.run(8)
    for _ in range(5):
        sender.send("so that its tree forms")
        sim.run(1)
    for each in others:
        sender.send("old", key=each.address)
        sender.send("new", key=each.address, to=each.address)
        sim.run(1)
    values = [[m.payload for m in each.received if m.key == each.address] for each in others]
    assert {each[-1] for each in values} == {"new"}
    assert ["new"] in values  # The unicast did overtake.


def test_large_replies_wait_for_the_link_and_none_is_dropped():
    group = Cluster(2, on_request=lambda request: bytes(2**20), settings={"tcp.window": "4MiB"})
    group.sim.network.bandwidth = 1e10
    request = layerkit.events.Request
    futures = [group.nodes[0].start(request(layerkit.Message(to="n1:1"))) for _ in range(100)]
    assert {len(each.result(60)) for each in futures} == {2**20}


@on()
async def test_no_handler_runs_while_the_replies_before_it_have_no_room(api):
    def serve(request):
        backlogs.append(server.stats()["app"]["backlog"])
        return bytes(2**19)

    backlogs = []
    server = await api.open(ORDERED["tcp"], on_request=serve)
    client = await api.open(ORDERED["tcp"], join=server.address)
    await api.wait(client.ready(10))
    request = layerkit.events.Request
    futures = [client.start(request(layerkit.Message(to=server.address))) for _ in range(60)]
    assert [len(await api.result(each)) for each in futures] == [2**19] * 60
    assert max(backlogs) < 10


class Unprintable(Exception):
    def __str__(self):
        return "code " + self.args[0]


@on(*EVERY_API)
async def test_an_error_that_cannot_be_shown_is_still_a_remote_error(api, monkeypatch):
    # pytest's workers cannot report a captured log that holds a lone surrogate.
    monkeypatch.setattr(logging.getLogger("layerkit"), "propagate", False)
    monkeypatch.setattr(logging, "lastResort", logging.NullHandler())

    def serve(request):
        raise [Unprintable(404), ValueError(b"caf\xe9".decode(errors="surrogateescape"))][
            request.payload
        ]

    channel = await api.open("cluster", on_request=serve)
    client = await api.open("cluster", join=channel.address)
    for number, text in enumerate(["Unprintable: .its text cannot be shown", r"caf\\udce9"]):
        with pytest.raises(RemoteError, match=text):
            await api.wait(client.request(number, to=channel.address, timeout=10))
    assert "Unprintable" in str(channel.notices()[0])


@pytest.mark.parametrize(("patience", "left"), [(30, 0), (0.02, 3)])
@on()
async def test_close_answers_the_requests_that_it_has_accepted_or_counts_them(api, patience, left):
    async def serve(request):
        await api.until(lambda: released or (server._core.closing and not left))
        return "done"

    released, request = [], layerkit.events.Request
    server = await api.open("cluster", on_request=api.callback(serve))
    client = await api.open("cluster", join=server.address)
    await api.wait(client.ready(10))
    futures = [client.start(request(layerkit.Message(to=server.address))) for _ in range(3)]
    await api.until(lambda: server.stats()["rpc"].get("received") == 3)
    assert await api.wait(server.close(patience)) >= left
    assert server.stats()["app"]["dropped"].get("callback_abandoned", 0) == left
    released.append(True)
    for future in futures:
        if left:
            with pytest.raises(layerkit.PeerLeft):
                await api.result(future)
        else:
            assert await api.result(future) == "done"


@on()
async def test_an_unread_inbox_that_stops_requests_draws_a_notice(api, monkeypatch):
    monkeypatch.setattr("layerkit.api.listeners.DEAF_AFTER", 0.01)
    server = await api.open(ORDERED["tcp"], on_request=print, settings={"app.inbox": 5})
    client = await api.open(ORDERED["tcp"], join=server.address)
    for number in range(10):
        await api.wait(client.send(number))
    (notice,) = await api.until(server.notices)
    assert isinstance(notice, notices.InboxFull)


@pytest.mark.parametrize("opener", [layerkit.open, layerkit.Node])
def test_a_with_block_that_leaves_a_message_logs_a_warning(caplog, opener):
    with caplog.at_level(logging.WARNING), opener("cluster") as opened:
        channel = opened if opener is layerkit.open else opened.channel("default")
        channel.send("nobody is there")
        opened.close(0.01)
    assert "a `with` block ended with 1 messages left" in caplog.text
