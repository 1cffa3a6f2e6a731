import attrs
import pytest

from layerkit import ConfigError, PeerLeft, RemoteError, SendError, notices
from layerkit.codecs import Typed
from layerkit.sim import Simulation
from tests.composition.stacks import WrapsCarelessly, WrapsPayload
from tests.faults.apis import EVERY_API, ON_A_LOOP, on
from tests.layers.cluster.support import Cluster
from tests.support import layers_of, payloads

STACKS = {
    "cluster": "cluster",
    "wrapped": [WrapsPayload, WrapsCarelessly, {"include": "cluster"}],
    **{name: ["rpc", *layers_of(name)] for name in ("tcp", "udp", "livefeeds")},
}


def serve(message):
    if message.payload == "fail":
        raise KeyError("no such lot")
    return object() if message.payload == "object" else [message.source, message.topic]


@pytest.mark.parametrize("name", STACKS)
def test_a_request_gets_its_reply_or_the_handlers_error(name):
    sim = Simulation()
    server = sim.open(STACKS[name], listen="a:1", on_request=serve)
    client = sim.open(STACKS[name], listen="b:1", join="a:1")
    client.ready()
    assert client.request("lot", "a:1", topic="t") == ["b:1", "t"]
    assert server.request("lot", "a:1") == ["a:1", None]
    for body, says in (("fail", "a:1: KeyError: 'no such lot'"), ("object", "cannot be sent")):
        with pytest.raises(RemoteError, match=says):
            client.request(body, to="a:1")
    with pytest.raises(RemoteError, match="no `on_request`"):
        server.request("lot", to="b:1")
    assert [type(each) for each in server.notices()] == [notices.HandlerFailed] * 2
    assert server.received == client.received == []


def test_gather_has_a_reply_or_an_error_from_each_other_member():
    group = Cluster(20, on_request=serve)
    asker, frozen, leaver, *rest = group.nodes
    group.sim.freeze(frozen, 3)
    leaver.close()
    replies = asker.gather("lot", timeout=2)
    assert isinstance(replies.pop(frozen.address), TimeoutError)
    assert isinstance(replies.pop(leaver.address), PeerLeft)
    assert replies == {each.address: ["n0:1", None] for each in rest}
    group.sim.run(5)
    assert asker.stats()["rpc"]["pending"] == 0
    assert asker.stats()["rpc"]["dropped"] == {"late_reply": 1}
    assert Simulation().open("cluster").gather("anyone?") == {}


def test_a_request_to_a_silent_member_ends_when_it_leaves_the_view():
    group = Cluster(3, on_request=serve)
    group.sim.crash(group.nodes[2])
    began = group.sim.now
    with pytest.raises(PeerLeft, match="may or may not have run"):
        group.nodes[0].request(1, to="n2:1", timeout=60)
    assert group.sim.now - began < 15


def test_handlers_may_call_each_other_in_the_simulator():
    def count_down(message):
        here, there = nodes[:: 1 if message.source == "n1:1" else -1]
        return message.payload and 1 + here.request(message.payload - 1, to=there.address)

    nodes = Cluster(2, on_request=count_down).nodes
    assert nodes[0].request(7, to="n1:1") == 7
    with pytest.raises(RemoteError, match="already wait"):
        nodes[0].request(100, to="n1:1")


def test_pending_requests_are_bounded():
    group = Cluster(4, on_request=serve, settings={"rpc.max_pending": 2})
    kinds = [type(each) for each in group.nodes[0].gather(1).values()]
    assert (kinds.count(list), kinds.count(SendError)) == (2, 1)


@attrs.frozen
class Lot:
    number: int


def test_the_codec_serves_requests_and_replies():
    def following(message):
        return Lot(message.payload.number + 1) if message.payload.number else None

    client, _ = Cluster(2, codec=Typed(Lot), on_request=following).nodes
    assert [client.request(Lot(n), to="n1:1") for n in (0, 1)] == [None, Lot(2)]


def test_a_stack_without_rpc_names_the_layer_to_add():
    sim = Simulation()
    with pytest.raises(ConfigError, match="`on_request` needs the layer `rpc`"):
        sim.open("tcp", on_request=serve)
    with pytest.raises(ConfigError, match="`request` needs the layer `rpc`"):
        sim.open("tcp").request(1, to="a:1")


@pytest.mark.parametrize("stack", ["cluster", "gossip"])
def test_a_burst_to_one_member_is_not_shed_and_holds_up_no_broadcast(stack):
    sim = Simulation()
    sender, slow, other = (sim.open(stack, listen=f"n{n}:1", join=["n0:1"][:n]) for n in range(3))
    sim.run(2)
    sim.throttle(slow, 1e6)
    for number in range(100):
        sender.send([number, bytes(50_000)], to=slow.address)
    sender.send("all")
    sim.run(1)
    assert payloads(other) == ["all"]
    assert sender.stats()["app"]["backlog"] > 50
    sim.run(60)
    assert [each[0] for each in payloads(slow) if each != "all"] == list(range(100))


# On sockets, behind each API


@on(*EVERY_API)
async def test_the_whole_interface(api):
    views, got = [], []
    first = await api.open("cluster", meta={"role": "web"}, on_view=views.append, on_request=serve)
    await api.wait(first.send(12, key="load", retain=True))
    await api.wait(first.send(13, key="other", retain=True))
    await api.wait(first.retract("other"))
    second = await api.open("cluster", join=first.address, on_message=got.append)
    await api.wait(second.ready(10))
    assert [each.payload for each in got] == [12]
    assert second.view.members == {first.address: {"role": "web"}, second.address: {}}
    assert await api.wait(second.request(1, to=first.address)) == [second.address, None]
    assert await api.wait(second.gather(1, topic="t")) == {first.address: [second.address, "t"]}
    with pytest.raises(RemoteError, match="KeyError"):
        await api.wait(second.request("fail", to=first.address))
    assert await api.close(second) == 0
    await api.until(lambda: len(views) == 3)
    changes = [((first.address,), ()), ((second.address,), ()), ((), (second.address,))]
    assert [(each.joined, each.left) for each in views] == changes


@on()
async def test_callbacks_may_make_requests_of_each_other(api):
    async def count_down(message):
        here = pair[message.source == pair[0].address]
        return message.payload and 1 + await api.wait(
            here.request(message.payload - 1, message.source)
        )

    async def ask(message):
        results.append(await api.wait(pair[0].request(message.payload, message.source)))

    results, handlers = [], {"on_request": api.callback(count_down)}
    first = await api.open("cluster", on_message=api.callback(ask), **handlers)
    pair = first, await api.open("cluster", join=first.address, **handlers)
    await api.wait(pair[1].ready(10))
    for _ in range(3):
        await api.wait(pair[1].send(5))
    assert await api.wait(pair[1].request(6, to=first.address)) == 6
    await api.until(lambda: results == [5, 5, 5])


@on()
async def test_a_reply_gets_past_a_full_inbox(api):
    server = await api.open("cluster", on_request=serve)
    client = await api.open("cluster", join=server.address, settings={"app.inbox": 4})
    await api.wait(client.ready(10))
    for number in range(100):
        await api.wait(server.send(number))
    await api.until(lambda: client._intake.paused)
    assert await api.wait(client.request(1, server.address, timeout=10)) == [client.address, None]


@on()
async def test_a_slow_handler_times_out_runs_once_and_costs_no_membership(api):
    async def slow(message):
        calls.append(message.payload)
        await api.until(lambda: len(calls) > 1)

    calls, quick = [], {"presence.timeout": 1}
    server = await api.open("cluster", on_request=api.callback(slow), settings=quick)
    client = await api.open("cluster", join=server.address, settings=quick)
    await api.wait(client.ready(10))
    with pytest.raises(TimeoutError, match="may or may not have run"):
        await api.wait(client.request(1, server.address, timeout=1.5))
    assert (calls, len(client.view.members), client.stats()["rpc"]["pending"]) == ([1], 2, 0)
    calls.append("the end")


@on(*ON_A_LOOP)
async def test_coroutine_handlers_overlap_and_a_cancelled_request_is_withdrawn(api):
    async def rendezvous(message):
        arrived.append(message.payload)
        await api.until(lambda: len(arrived) == 50)
        return message.payload

    arrived = []
    server = await api.open("cluster", on_request=rendezvous)
    client = await api.open("cluster", join=server.address)
    calls = [api.start(client.request(n, server.address)) for n in range(49)]
    await api.until(lambda: len(arrived) == 49)
    calls[-1].cancel()
    with pytest.raises(api.cancelled):
        await calls.pop()
    assert client.stats()["rpc"]["pending"] == 48
    assert await client.request(49, server.address) == 49
    assert [await each for each in calls] == list(range(48))
