"""The five errors of the service, for each of their causes."""

import pytest

import layerkit
from layerkit import dimi

ROOT = "dimi://root:1/default"
LIMITS = {"tree.max_cpu": "70%", "tree.max_memory": "60%"}
#: A unit that enters by itself, and a node for which its base enters.
EITHER = pytest.mark.parametrize("place", [{}, {"mobility_base": "base:1"}], ids=["unit", "node"])


@pytest.fixture
def base(net):
    return net.open("base", name="own", mobility_serve=True, tree_max_cpu=0.7)


@pytest.mark.parametrize(("load", "says"), [((0.8, 0), "processor"), ((0, 0.7), "memory")])
def test_cannot_create_without_resources_and_can_later(net, load, says):
    node = net.sim.node(listen="root:1")
    net.sim.set_load(node, *load)
    with pytest.raises(dimi.CantCreateChannel, match=says):
        node.open("dimi", settings=LIMITS)
    net.sim.set_load(node)
    net.run(1)
    assert net.tree(node.open("dimi", settings=LIMITS))["state"] == "root"


def test_cannot_create_from_a_file_that_is_not_well_formed(net, tmp_path):
    path = tmp_path / "channel.xml"
    path.write_text("<DIMI-CHANNEL-CONFIG>\n<PRIORITY> 3\n</DIMI-CHANNEL-CONFIG>")
    with pytest.raises(dimi.CantCreateChannel, match=r"channel\.xml:3: not valid XML"):
        net.open("root", stack=path)
    with pytest.raises(dimi.CantCreateChannel):
        dimi.settings(path)


def test_cannot_create_where_the_base_cannot_open_the_channel(net, base):
    net.sim.set_load(base, cpu=0.9)
    net.open("plain")
    for number, (where, says) in enumerate(
        [("base:1", "processor"), ("plain:1", "not a base"), ("nobody:1", "refused")]
    ):
        with pytest.raises(dimi.CantCreateChannel, match=says):
            net.open(f"p{number}", mobility_base=where).ready()


@EITHER
def test_cannot_enter_when_every_member_is_loaded_or_full(net, base, place):
    producer = net.open("root", tree_max_cpu=0.7)
    net.enter("full", tree_max_children=0)
    net.sim.set_load(producer, cpu=0.9)
    with pytest.raises(dimi.CantEnterChannel, match="takes a new child"):
        net.enter("late", ROOT, **place)


@EITHER
@pytest.mark.parametrize("name", ["default", "another"])
def test_cannot_find_a_channel_that_does_not_exist(net, base, place, name):
    net.open("root", name="news")
    with pytest.raises(dimi.CantFindChannel, match=f"no channel named `{name}`"):
        net.enter("c", f"dimi://root:1/{name}", **place)


@EITHER
def test_cannot_find_a_channel_that_was_destroyed_or_never_entered(net, base, place):
    dimi.destroy(net.open("root"))
    with pytest.raises(dimi.CantFindChannel, match="destroyed"):
        net.enter("c", ROOT, **place)
    net.open("outsider", "nobody:1")
    with pytest.raises(dimi.CantFindChannel, match="not in one"):
        net.enter("d", "dimi://outsider:1/default", **place)


@EITHER
@pytest.mark.parametrize("silent", [False, True])
def test_cannot_find_the_unit(net, base, place, silent):
    if silent:
        net.sim.crash(net.open("root"))
    with pytest.raises(dimi.CantFindDisseminationUnit, match="root:1"):
        net.enter("c", ROOT, **place)


def test_an_address_fails_like_a_url_once_told_not_to_persist(net):
    with pytest.raises(dimi.CantFindDisseminationUnit):
        net.enter("c", tree_persist=False)
    patient = net.open("d", ROOT, tree_persist=True)
    net.run(60)
    net.open("root")
    patient.ready(5)


@EITHER
def test_cannot_disseminate_once_destroyed(net, base, place):
    producer = net.open("root", **place)
    producer.ready()
    consumer = net.enter("c", dimi.url(producer))
    producer.send("last")
    dimi.destroy(producer)
    for _ in range(2):
        with pytest.raises(dimi.CantDisseminate, match="was destroyed"):
            producer.send("more")
        net.run(1)
    assert net.numbers(consumer) == ["last"]
    with pytest.raises(dimi.ChannelDestroyed):
        consumer.ready()


@EITHER
def test_a_consumer_can_neither_send_nor_destroy(net, base, place):
    net.open("root")
    consumer = net.open("c", ROOT, **place)
    with pytest.raises(dimi.CantDisseminate, match="only a channel's producer sends"):
        consumer.send("hello")
    with pytest.raises(layerkit.ConfigError, match="only its producer"):
        dimi.destroy(consumer)


def test_a_producer_sends_to_everyone(net):
    with pytest.raises(layerkit.SendError, match="cannot honour `to`"):
        net.open("root").send("hello", to="c:1")


@EITHER
@pytest.mark.parametrize(
    "url",
    [
        "dimi://",
        "dimi://root/a",
        "dimi://root:1",
        "dimi://root:1/",
        "dimi://root:0/a",
        "dimi://:1/a",
    ],
)
def test_a_bad_url(net, place, url):
    with pytest.raises(layerkit.ConfigError, match="write dimi://host:port/name"):
        net.open("c", url, **place)


def test_a_url_of_another_scheme(net):
    with pytest.raises(layerkit.ConfigError, match="does not take http://"):
        net.open("c", "http://root:1/default")
