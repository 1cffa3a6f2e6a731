"""Identity, contacts, names and readiness, on every stack, in the simulator."""

import attrs
import msgpack
import pytest

from layerkit import STOP, Layer, Sendable, down, events, notices, up
from layerkit.kernel.runtime import DatagramOptions
from layerkit.sim import Radio, Simulation, Wired
from tests.faults.conftest import Group
from tests.faults.profiles import Profile
from tests.support import SOAK, drops, layers_of, payloads

SECURE = {"secure": {"secret": "correct horse, battery staple"}}
SEEDS = range(10 if SOAK else 1)
ONE_PRODUCER = "a node that lists another is a consumer, so only the producer may list itself alone"

with_and_without_secure = pytest.mark.parametrize("secure", [False, True], ids=["clear", "secure"])


def stack_of(profile, *inserted):
    """The stack, with these layers right above its transport."""
    *upper, transport = layers_of(profile.stack)
    return [*upper, *inserted, transport]


def uses_udp(profile):
    return "udp" in str(layers_of(profile.stack)[-1])


def delivering(sent_to, instead, times):
    """A layer that sends the first so many events for one address to another."""
    left = [times]

    @attrs.define
    class Astray(Layer):
        @down(Sendable)
        def misroute(self, event, ctx):
            if event.to == sent_to and ctx.address == "n1:1" and left[0]:
                left[0] -= 1
                event.to = instead

    return Astray


def skip_without_unicast(profile):
    if profile.stack == "dimi":
        pytest.skip("no message is for one peer")


class Stranger:
    """A bare datagram socket, which keeps what comes to it."""

    def __init__(self, sim, address):
        self.got = []
        self.socket = sim.node(listen=address)._host.bind(address, self, DatagramOptions())

    def received(self, data, source):
        self.got.append(msgpack.unpackb(data[2:])[2])

    def send(self, to, sender, record):
        self.socket.send(b"L\x01" + msgpack.packb([sender, "default", record]), to)


# `secure` and identity


@with_and_without_secure
def test_identity_a_greeting_that_goes_astray_binds_nothing(group, profile, secure):
    skip_without_unicast(profile)
    if not secure and not uses_udp(profile):
        pytest.skip("tcp greets within its connection, which cannot go astray in part")
    if not secure and profile.stack == "livefeeds":
        pytest.skip("`courier` has no greeting")
    stack = stack_of(profile, *[SECURE] * secure, delivering("n0:1", "n2:1", 1))
    meant, other = group.open(0, stack), group.open(2, stack, join=[])
    sender = group.open(1, stack, join=[])
    for number in range(3):
        sender.send(number, to="n0:1")
        group.sim.run(15)
    assert (payloads(meant), payloads(other)) == ([0, 1, 2], [])


@pytest.mark.parametrize("is_contact", [False, True])
def test_identity_no_misrouting_delivers_to_the_wrong_member(group, profile, is_contact):
    skip_without_unicast(profile)
    stack = stack_of(profile, SECURE, delivering("n0:1", "n2:1", 10**6))
    _, other = group.open(0, stack), group.open(2, stack, join=[])
    sender = group.open(1, stack, join=["n0:1"] * is_contact)
    for number in range(3):
        sender.send(number, to="n0:1")
        group.sim.run(15)
    assert other.received == []
    assert any(isinstance(e, notices.Unreachable | notices.Undelivered) for e in sender.notices())


@with_and_without_secure
def test_identity_a_contact_may_be_a_load_balancer(group, profile, secure):
    stack = stack_of(profile, *[SECURE] * secure, delivering("service:1", "n0:1", 10**6))
    if not secure and not uses_udp(profile):
        pytest.skip("a layer cannot stand in for that over tcp: see test_machines.py")
    member, joiner = group.open(0, stack), group.open(1, stack, join=["service:1"])
    joiner.ready(15)
    assert group.reaches(member, joiner)
    group.sim.run(40)
    assert group.reaches(member, joiner)


@with_and_without_secure
@pytest.mark.parametrize("dialled", ["name:1", "inner:1"])
def test_identity_true_aliases_lead_to_their_node(group, profile, secure, dialled):
    skip_without_unicast(profile)
    stack = stack_of(profile, *[SECURE] * secure)
    group.sim.alias("name:1", "outer:1")
    server = group.open(0, stack, listen="inner:1", advertise="outer:1")
    client = group.open(1, stack, join=[])
    for number in range(3):
        client.send(number, to=dialled)
        group.sim.run(0.5)
        assert payloads(server)[-1:] == [number]
        group.sim.run(12)


@pytest.mark.parametrize("claims", ["third:1", "n1:1"])
@pytest.mark.parametrize(
    ("record", "answers"),
    [
        (["secure", [], False, 1, b""], ["secure.c"]),
        (["secure", [], True, 7, bytes(40)], ["secure.c"]),
        (["secure.c", [], False, 0, b""], []),
        (["secure.c", [], True, 0, b""], []),
        (["secure.greeting", [], bytes(12), [bytes(99)]], ["secure.denied"]),
        (["secure.denied", []], []),
    ],
)
def test_identity_junk_draws_one_small_reply_at_its_true_address(
    group, profile, record, answers, claims
):
    if not uses_udp(profile):
        pytest.skip("it takes no datagrams")
    first, second = group.start(2, stack_of(profile, SECURE))
    stranger, third = Stranger(group.sim, "stranger:1"), Stranger(group.sim, "third:1")
    stranger.send("n0:1", claims, record)
    group.sim.run(15)
    assert ([each[0] for each in stranger.got], third.got) == (answers, [])
    assert all(len(msgpack.packb(each)) < 20 for each in stranger.got)
    assert group.reaches(first, second)


def test_identity_a_stranger_who_dials_is_not_greeted(group, profile):
    if uses_udp(profile):
        pytest.skip("it takes no connections")
    sent = []

    @attrs.define
    class Tap(Layer):
        @down(Sendable)
        def note(self, event, ctx):
            sent.append(type(event).__name__)

    group.open(0, stack_of(profile, SECURE, Tap))
    stranger = group.open(1, "tcp")
    group.sim.run(30)
    assert sent == ["SealedControl"]
    assert any(isinstance(each, notices.Mismatch) for each in stranger.notices())


@pytest.mark.parametrize(
    "record", [["fifo.hello", [], 5, 0, False, True], ["fifo.data", [], 5, 0, 1, []]]
)
def test_identity_fifo_answers_a_stranger_once(record):
    sim = Simulation()
    sim.open("udp", listen="n0:1")
    stranger, third = Stranger(sim, "stranger:1"), Stranger(sim, "third:1")
    stranger.send("n0:1", "third:1", record)
    sim.run(30)
    assert (len(stranger.got), third.got) == (1, [])


def test_identity_a_short_secret_draws_a_warning(group, profile, caplog):
    group.open(0, stack_of(profile, SECURE))
    assert "guessed" not in caplog.text
    group.open(1, stack_of(profile, {"secure": {"secret": "hunter2"}}))
    assert "guessed" in caplog.text
    assert "hunter2" not in caplog.text


# The same configuration everywhere


@with_and_without_secure
@pytest.mark.parametrize("contact", ["n0:1", "seed:1", "outer:1"])
def test_same_configuration_one_seed(group, profile, contact, secure):
    stack = stack_of(profile, *[SECURE] * secure)
    group.sim.alias("seed:1", "n0:1")
    early = group.open(1, stack, join=[contact])
    group.sim.run(1)
    seed = group.open(0, stack, join=[contact], advertise="outer:1" if "outer" in contact else None)
    seed.ready(0.5)
    late = group.open(2, stack, join=[contact])
    for each in (early, late):
        each.ready(15)
    assert group.reaches(seed, early, late)
    assert seed.notices() == []


LISTS = {
    "addresses": lambda n: ["n0:1", "n1:1", "n2:1", "n3:1"],
    "names": lambda n: ["name0:1", "name1:1", "name2:1", "name3:1"],
    "one name": lambda n: ["everyone:1"],
    "one is down": lambda n: ["down:1", "n0:1", "n1:1", "n2:1", "n3:1"],
    "ring": lambda n: [f"name{(n + 1) % 4}:1"],
}


def start_together(group, kind, stack=None):
    for n in range(4):
        group.sim.alias(f"name{n}:1", f"n{n}:1")
    group.sim.alias("everyone:1", *LISTS["addresses"](0))
    nodes = [group.open(n, stack, join=LISTS[kind](n)) for n in range(4)]
    for each in nodes:
        each.ready(30)
    return nodes


@pytest.mark.parametrize("kind", LISTS)
def test_same_configuration_all_list_each_other(group, profile, kind):
    if profile.stack == "dimi":
        pytest.skip(ONE_PRODUCER)
    if kind == "ring" and profile.stack in ("tcp", "udp"):
        pytest.skip("nothing is relayed")
    nodes = start_together(group, kind)
    group.sim.run(1)
    for sender in nodes:
        assert group.reaches(sender, *(each for each in nodes if each is not sender))


@pytest.mark.parametrize("kind", LISTS)
def test_same_configuration_with_no_super_nodes(kind):
    group = Group(Profile("livefeeds"))
    stack = [each for each in layers_of("livefeeds") if each != "supernode"]
    nodes = start_together(group, kind, stack)
    group.sim.run(1)
    assert group.reaches(nodes[-1], *nodes[:-1])


def test_same_configuration_a_list_that_names_another_still_waits(group):
    group.sim.alias("me:1", "n0:1")
    node = group.open(0, join=["me:1", "n0:1", "absent:1"])
    group.sim.run(60)
    assert not node.is_ready
    assert notices.NotJoined(("absent:1",)) in node.notices()


def test_same_configuration_a_name_that_comes_late(group):
    seed = group.open(0, join=["seed:1"])
    group.sim.run(5)
    assert not seed.is_ready
    group.sim.alias("seed:1", "n0:1")
    seed.ready(15)
    joiner = group.open(1, join=["seed:1"])
    joiner.ready(15)
    assert group.reaches(seed, joiner)


# Names move


@with_and_without_secure
@pytest.mark.parametrize("ending", ["crash", "close"])
def test_names_move_with_a_contact(group, profile, secure, ending):
    """The two that stay have each other, and must find the seed all the same."""
    stack, sim = stack_of(profile, *[SECURE] * secure), group.sim
    sim.alias("seed:1", "n0:1")
    old, *others = (group.open(n, stack, join=["seed:1"]) for n in range(3))
    sim.run(10)
    assert group.reaches(old, *others)
    if ending == "crash":
        sim.crash(old)
    elif profile.stack == "dimi":
        pytest.skip("a producer that closes ends its channel")
    else:
        old.close()
    sim.run(3)
    sim.alias("seed:1", "n9:1")
    sim.run(15)
    new = group.open(9, stack, join=["seed:1"])
    sim.run(70)
    assert group.reaches(new, *others)


@with_and_without_secure
def test_names_move_with_a_destination(group, profile, secure):
    skip_without_unicast(profile)
    stack, sim = stack_of(profile, *[SECURE] * secure), group.sim
    old, new, client = (group.open(n, stack, join=[]) for n in range(3))
    for target in (old, new):
        sim.alias("server:1", target.address)
        sim.run(25)
        client.send(target.address, to="server:1")
        sim.run(2)
    client.send("by address", to=old.address)
    sim.run(2)
    assert (payloads(old), payloads(new)) == (["n0:1", "by address"], ["n1:1"])


@with_and_without_secure
def test_names_move_and_an_address_does_not_follow(group, profile, secure):
    skip_without_unicast(profile)
    stack, sim = stack_of(profile, *[SECURE] * secure), group.sim
    sim.alias("server:1", "n0:1")
    old, client = group.open(0, stack), group.open(1, stack, join=["server:1"])
    client.ready()
    sim.crash(old)
    sim.alias("server:1", "n2:1")
    new = group.open(2, stack, join=[])
    sim.run(60)
    client.send("for the dead", to="n0:1")
    sim.run(30)
    assert new.received == []


def test_names_move_in_a_list_of_neighbours(group, profile):
    if not uses_udp(profile):
        pytest.skip("only `udp` has the parameter")
    sim = group.sim
    sim.alias("beside:1", "n1:1")
    first = group.open(0, settings={"udp.neighbours": ["beside:1"]})
    old = group.open(1, settings={"udp.neighbours": ["n0:1"]})
    old.ready()
    sim.crash(old)
    sim.alias("beside:1", "n2:1")
    new = group.open(2, settings={"udp.neighbours": ["n0:1"]})
    new.ready(30)
    sim.run(profile.notices_within)
    assert group.reaches(first, new)


def test_names_move_with_a_base():
    sim = Simulation(1)
    producer = sim.open("dimi", listen="producer:1")
    sim.alias("base:1", "old:1")
    old = sim.open("dimi", listen="old:1", name="own", settings={"mobility.serve": True})
    node = sim.open("dimi", listen="m:1", join="producer:1", settings={"mobility.base": "base:1"})
    node.ready()
    sim.crash(old)
    sim.alias("base:1", "new:1")
    sim.open("dimi", listen="new:1", name="own", settings={"mobility.serve": True})
    sim.run(60)
    producer.send("after the move")
    sim.run(5)
    assert payloads(node) == ["after the move"]


def test_names_move_with_a_directory_that_is_given_its_own_name():
    sim, settings = Simulation(1), {"discovery.directory": "directory:1"}
    member = sim.open("dimi", listen="member:1", settings=settings)
    for host in ("old:1", "new:1"):
        sim.alias("directory:1", host)
        keeper = sim.open("dimi", listen=host, settings=settings | {"discovery.serve": True})
        sim.run(45)
        listed = sorted(keeper.stats()["discovery"]["directory"])
        assert listed == sorted(f"dimi://{each.address}/default" for each in (member, keeper))
        sim.crash(keeper)


# Ready too early


def share_missed(stack, count, pause, seed, network):
    """All join at once. The first node, and where they can two more, send when all are ready."""
    sim = Simulation(seed, network)
    nodes = [sim.open(stack, listen=f"n{n}:1", join=["n0:1"] * (n > 0)) for n in range(count)]
    for each in nodes:
        each.subscribe()
    for each in nodes:
        each.ready(120)
    sim.run(pause)
    senders = (
        nodes[:1] if stack in ("tcp", "udp", "dimi") else [nodes[0], nodes[-1], nodes[count // 2]]
    )
    for sender in senders:
        sender.send("hello")
        sim.run(0.05)
    sim.run(4)
    owed = len(senders) * (count - 1)
    return 1 - sum(m.source != each.address for each in nodes for m in each.received) / owed


def compare_with_later(stack, count, network, seeds):
    def missed(pause):
        return sum(share_missed(stack, count, pause, seed, network) for seed in seeds) / len(seeds)

    at_once = missed(0)
    assert at_once <= 0.01 or at_once <= missed(1) + 0.01


@pytest.mark.parametrize("count", [10, 30, 60] if SOAK else [10])
def test_ready_too_early(profile, count):
    if profile.echoes and count > 32:
        pytest.skip("groups that agree are for 32 members at most")
    compare_with_later(profile.stack, count, Wired(), SEEDS)


@pytest.mark.parametrize("spacing", [32, 130] if SOAK else [32])
def test_ready_too_early_on_radios(profile, spacing):
    if not profile.stack.startswith("dsr"):
        pytest.skip("it does not route over several hops")
    places = [(spacing * (n % 6), spacing * (n // 6)) for n in range(30)]
    compare_with_later(profile.stack, 30, Radio(places=places), SEEDS)


# One-way links


def hearing(pairs):
    """A layer with which a node hears only some others. `pairs` has (listener, speaker)."""

    @attrs.define
    class Range(Layer):
        @up(Sendable)
        def hear(self, event, ctx):
            if ctx.address[0] + event.source[0] not in pairs:
                return STOP

    return Range


@pytest.mark.parametrize("pause", [1, 12])
@pytest.mark.parametrize("order", ["syxd", "dxys"])
def test_real_interfaces_a_one_way_link_is_routed_around(profile, order, pause):
    if not profile.stack.startswith("dsr"):
        pytest.skip("it does not route over several hops")
    sim = Simulation(1)
    stack = stack_of(profile, hearing({"sy", "ys", "yx", "xy", "xd", "dx", "xs"}))
    nodes = {}
    for name in order:
        nodes[name] = sim.open(stack, listen=f"{name}:1", settings={"udp.group": "239.1.1.1:1"})
        nodes[name].subscribe()
        sim.run(0.1)
    sim.run(pause)
    for _ in range(2):
        for sender, receiver in ("sd", "ds"):
            nodes[sender].send(sim.now, to=f"{receiver}:1")
            sent_at = sim.now
            sim.run(1.5)
            assert payloads(nodes[receiver])[-1:] == [sent_at]
        assert nodes["x"].stats()["dsr"]["blacklist"] == ["s:1"]
        sim.run(60)


def test_real_interfaces_a_lost_route_reply_blacklists_for_a_while():
    """On a radio there are no beacons, so only the failed reply can show it."""
    sim = Simulation(1, Radio(places=[(0, 0), (100, 100), (200, 0), (400, 0)]))
    one_way = [True]

    @attrs.define
    class Weak(Layer):
        @down(Sendable)
        def fail(self, event, ctx):
            if one_way and (ctx.address, event.to) == ("x:1", "s:1"):
                ctx.up(events.SendFailed(event, "no_ack"))
                return STOP

    heard = {"sy", "ys", "yx", "xy", "xd", "dx", "xs"}
    s, _, x, d = (sim.open(["dsr", hearing(heard), Weak, "udp"], listen=f"{n}:1") for n in "syxd")
    s.send("around", to="d:1")
    sim.run(3)
    assert payloads(d) == ["around"]
    assert x.stats()["dsr"]["blacklist"] == ["s:1"]
    assert drops(x)["one_way_link"] > 0

    one_way.clear()
    heard.add("sx")
    s.send("makes it ask again", to="nobody:1")
    sim.run(2)
    assert x.stats()["dsr"]["blacklist"] == []
