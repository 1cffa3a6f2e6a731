import pytest

import layerkit
from layerkit.sim import Simulation
from tests.support import drops, payloads


def test_a_list_of_neighbours_is_all_that_is_reached_and_heard():
    sim = Simulation()
    lists = {"a": ["b:1"], "b": ["a:1", "c:1"], "c": ["b:1"]}
    a, b, c = (sim.open([{"udp": {"neighbours": v}}], listen=f"{k}:1") for k, v in lists.items())
    b.send("both ways")
    a.send("one hop")
    a.send("too far", to="c:1")
    sim.run(1)
    assert [payloads(each) for each in (a, b, c)] == [["both ways"], ["one hop"], ["both ways"]]
    assert drops(c) == {"not_a_neighbour": 1}


def test_unicast_by_name_and_the_size_limit():
    with layerkit.open(["udp"]) as a, layerkit.open(["udp"]) as b:
        b.send(bytes(60_000), to=a.address.replace("127.0.0.1", "localhost"))
        message = a.receive(10)
        assert (len(message.payload), message.source) == (60_000, b.address)
        with pytest.raises(layerkit.SendError, match="this stack carries"):
            b.send(bytes(70_000))


def test_tcp_and_udp_channels_of_one_node_have_one_address():
    with layerkit.Node("tcp") as a, layerkit.open("udp", name="x", join=a.address) as b:
        datagrams = a.open("udp", name="x")
        b.send("hello")
        assert datagrams.receive(10).payload == "hello"
        assert b.peers == [a.address]
