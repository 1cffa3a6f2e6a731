import logging

import attrs
import pytest

import layerkit
from layerkit import Layer, Sendable, down, notices
from layerkit.layers.link.secure.ciphers import REPLAY_WINDOW, Opener, Sealer
from layerkit.sim import Simulation, Wired
from tests.support import cli, drops, payloads

SECRET, OTHER = "correct horse, battery staple", "an altogether different one"
BELOW = {"tcp": ([], ["tcp"]), "udp": (["frag", "fifo"], ["udp"]), "bare": ([], ["udp"])}


@attrs.define
class Tap(Layer):
    """Records what goes on the wire, and can send it again."""

    sent: list = attrs.field(factory=list, init=False)
    ctx: object = attrs.field(default=None, init=False)

    @down(Sendable)
    def record(self, event, ctx):
        self.ctx = ctx
        self.sent.append(event.copy())

    def stats(self):
        return {"tap": self}


def open_node(sim, name, secret, kind, join=()):
    above, below = BELOW[kind]
    stack = [*above, {"secure": {"secret": secret}}, Tap, *below]
    return sim.open(stack, listen=f"{name}:1", join=join)


def pair(sim, kind, first=SECRET, second=SECRET):
    a, b = open_node(sim, "a", first, kind), open_node(sim, "b", second, kind, "a:1")
    sim.run(3)
    return a, b


@pytest.fixture(params=BELOW)
def kind(request):
    return request.param


def test_members_talk_and_the_wire_shows_nothing(kind):
    sim = Simulation(1)
    a, b = pair(sim, kind)
    b.send("attack at dawn", topic="plans")
    a.send("agreed", to="b:1")
    sim.run(1)
    assert (payloads(a), payloads(b)) == (["attack at dawn"], ["agreed"])
    tap = b.stats()["Tap"]["tap"]
    wire = b"".join(map(tap.ctx.encode, tap.sent))
    assert not any(word in wire for word in (b"dawn", b"plans", SECRET.encode()))


def test_a_wrong_secret_gets_nothing_in_or_out_and_both_logs_say_why(kind, caplog):
    sim = Simulation(1)
    a, b = pair(sim, kind, second=OTHER)
    a.send("for members")
    b.send("let me in")
    b.send("please", to="a:1")
    sim.run(30)
    assert a.received == b.received == a.peers == b.peers == []
    assert not b.is_ready
    assert drops(a)["wrong_secret"] > 0
    for name in ("a:1", "b:1"):
        assert any(line.startswith(name) and "secret" in line for line in caplog.messages)


def test_a_node_without_secure_is_no_peer():
    sim = Simulation(1)
    member = open_node(sim, "a", SECRET, "tcp")
    outsider = sim.open("tcp", listen="b:1", join="a:1")
    sim.run(1)
    outsider.send("injected")
    member.send("private")
    sim.run(5)
    assert member.received == member.peers == outsider.received == []
    assert notices.Refused("b:1", "it does not use `secure`") in member.notices()
    assert any("secure" in str(each) for each in outsider.notices())


def test_replayed_and_altered_packets_are_dropped_and_counted(kind):
    sim = Simulation(1)
    a, b = pair(sim, kind)
    b.send("pay 100")
    sim.run(1)
    tap = b.stats()["Tap"]["tap"]
    recording = list(tap.sent)
    for event in recording:
        tap.ctx.down(event.copy())
    sealed = [each for each in recording if hasattr(each, "box")]
    for event in sealed:
        tap.ctx.down(attrs.evolve(event, number=event.number + 100))
        tap.ctx.down(attrs.evolve(event, box=event.box[:-1] + bytes([event.box[-1] ^ 1])))
    sim.run(3)
    b.send("still friends")
    sim.run(1)
    assert payloads(a) == ["pay 100", "still friends"]
    assert drops(a)["replayed"] >= len(sealed)
    assert drops(a)["not_authentic"] == 2 * len(sealed)


def test_a_recording_is_worthless_after_a_restart(kind):
    sim = Simulation(1)
    a, b = pair(sim, kind)
    b.send("pay 100")
    sim.run(1)
    tap = b.stats()["Tap"]["tap"]
    recording = list(tap.sent)
    sim.crash(a)
    a = open_node(sim, "a", SECRET, kind)
    for _ in range(3):  # Before, while and after the two find each other again.
        for event in recording:
            tap.ctx.down(event.copy())
        sim.run(8)
    b.send("fresh")
    sim.run(1)
    assert payloads(a) == ["fresh"]


def test_secrets_rotate_one_node_at_a_time():
    sim = Simulation(1)
    both = open_node(sim, "a", [OTHER, SECRET], "tcp")
    old, new = (open_node(sim, n, s, "tcp", "a:1") for n, s in (("b", SECRET), ("c", OTHER)))
    sim.run(2)
    both.send("to both")
    sim.run(1)
    assert payloads(old) == payloads(new) == ["to both"]


def test_secrets_come_from_a_file_or_the_environment(tmp_path, monkeypatch):
    (tmp_path / "key").write_bytes(f"\ufeff{SECRET}\r\n\r\n".encode())
    monkeypatch.setenv("GROUP_KEY", SECRET)
    with (
        layerkit.open([{"secure": {"secret_file": tmp_path / "key"}}, "tcp"]) as a,
        layerkit.open(
            [{"secure": {"secret_env": "GROUP_KEY"}}, "tcp"],
            join=a.address.replace("127.0.0.1", "localhost"),
        ) as b,
    ):
        b.ready(10)
        b.send("hello")
        assert a.receive(10).payload == "hello"


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({}, "needs a `secret`"),
        ({"secret_file": "absent"}, "absent"),
        ({"secret_env": "X_"}, "no secret"),
    ],
)
def test_a_missing_secret_is_refused(given, says):
    with pytest.raises(layerkit.ConfigError, match=says):
        layerkit.open([{"secure": given}, "tcp"])


def test_no_secret_shows_in_logs_stats_or_errors(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    a, b = pair(Simulation(1), "udp", second=OTHER)
    stack = tmp_path / "stack.yaml"
    stack.write_text(f"layers:\n  - secure:\n      secret: {SECRET}\n  - tcp\n")
    good = cli("check", stack)
    stack.write_text(f"layers:\n  - secure:\n      secret: {{{SECRET}: 1}}\n  - tcp\n")
    bad = cli("check", stack)
    assert (good.returncode, bad.returncode) == (0, 2)
    layer = a._core.bound.contexts[3].session.layer
    shown = [caplog.text, a.stats(), a.notices(), b.notices(), layer, good, bad]
    assert "horse" not in repr(shown)


def test_gossip_and_broadcast_run_above_it():
    sim = Simulation(1, Wired(loss=0.05))
    secure = {"secure": {"secret": SECRET}}
    gossip = [{"gossip": {"push": "ids"}}, "repair", "lpbcast", "semantic", secure, "tcp"]
    members = [sim.open(gossip, listen=f"g{n}:1", join=["g0:1"] * (n > 0)) for n in range(15)]
    shouters = [
        sim.open([secure, {"udp": {"group": "239.1.1.1:5"}}], listen=f"u{n}:1") for n in range(3)
    ]
    sim.run(20)
    members[3].send("news")
    for number in range(20):
        shouters[0].send(number)
        sim.run(0.5)
    assert [len(each.received) for each in members].count(1) == 14
    assert all(len(each.received) >= 14 for each in shouters[1:])


def test_the_replay_window_takes_late_packets_once():
    sealer, opener = Sealer(bytes(32)), Opener(bytes(32), 0)
    packets = [sealer.seal(b"x") for _ in range(REPLAY_WINDOW + 2)]
    assert opener.open(*packets[-1]) == opener.open(*packets[2]) == b"x"
    assert opener.open(*packets[2]) == opener.open(*packets[1]) == "replayed"
