import attrs
import pytest

from layerkit import ConfigError, Layer
from layerkit.sim import Simulation
from tests.support import ROOT, SHARED, needs_shared, payloads

DEMO = SHARED / "data/appia/demo"


@attrs.define
class Messenger(Layer):
    pass


LAYERS = {
    "net.sf.appia.test.perf.PerfLayer": f"{ROOT}/examples/perf.py:Perf",
    "net.sf.appia.test.xml.MessengerLayer": Messenger,
}


@needs_shared
@pytest.mark.parametrize(
    ("file", "template"),
    [
        ("perf.xml", None),
        *[
            ("perf.xml", f"Perf {each} Template")
            for each in ("Udp+Fifo", "Udp+NakFifo", "Tcp token")
        ],
        ("managed_perf.xml", None),
        ("messenger.xml", "text"),
        ("messenger.xml", "draw"),
    ],
)
def test_appias_group_files_load_unchanged_and_deliver(file, template):
    sim, channels = Simulation(), []
    for number in range(4):
        options = {"listen": f"n{number}:1", "join": ["n0:1"][:number], "layers": LAYERS}
        if template is None:
            channels.append(sim.open(DEMO / file, **options))
        else:
            channels.append(sim.node(DEMO / file, **options).open(template, name="other"))
    for channel in channels:
        channel.ready()
    channels[3].send("hello")
    sim.run(1.5)
    assert [payloads(each) for each in channels[:3]] == [["hello"]] * 3
    assert [len(each.view.members) for each in channels] == [4] * 4
    if "perf" in file:
        assert all(each.stats()["perf"]["rounds"] > 3 for each in channels)


def appia_file(tmp_path, sessions, settings=""):
    rows = "".join(
        f'<session name="{name}" sharing="{sharing}"><protocol>{protocol}</protocol></session>'
        for name, sharing, protocol in sessions
    )
    path = tmp_path / "stack.xml"
    channel = f'<channel name="c" template="t">{settings}</channel>'
    path.write_text(f'<appia><template name="t">{rows}</template>{channel}</appia>')
    return path


OLD = "org.continuent.appia.protocols."
SESSIONS = [
    ("tcp", "private", f"{OLD}tcpcomplete.TcpCompleteLayer"),
    ("bottom", "private", f"{OLD}group.bottom.GroupBottomLayer"),
    ("out", "private", f"{OLD}group.remote.RemoteGossipOutLayer"),
    ("suspect", "private", f"{OLD}group.phiSuspect.PhiSuspectLayer"),
    ("vsync", "private", f"{OLD}group.sync.VSyncLayer"),
    ("loop", "private", f"{OLD}loopback.LoopbackLayer"),
    ("primary", "private", f"{OLD}group.primary.PrimaryViewLayer"),
    ("causal", "private", f"{OLD}causalWaiting.CausalWaitingLayer"),
    ("seto", "private", f"{OLD}total.seto.SETOLayer"),
    ("uniform", "private", f"{OLD}uniform.UniformLayer"),
    ("top", "private", "net.sf.appia.jgcs.protocols.top.TOPLayer"),
]


def test_adjacent_classes_fold_into_one_session_that_answers_to_all_their_names(tmp_path, caplog):
    given = {"suspect": ("timeout", "7s"), "out": ("gossips", "far.example:1"), "top": ("x", "1")}
    given["absent"] = "y", "2"
    settings = "".join(
        f'<chsession name="{name}"><parameter name="{key}">{value}</parameter></chsession>'
        for name, (key, value) in given.items()
    )
    path = appia_file(tmp_path, SESSIONS, settings)
    channel = Simulation().open(path, settings={"bottom.patience": 5, "primary.expect": 1})
    layers = {ctx.name: ctx.session.layer for ctx in channel._core.bound.listed}
    assert list(layers) == ["app", "primary", "uniform", "causal", "seto", "loop", "vsync", "tcp"]
    assert (layers["vsync"].timeout, layers["vsync"].patience) == (7, 5)
    assert (channel._core.bound.contacts, channel.submit("alone")) == ((), None)
    for warning in ("rendezvous", "by a sequencer", "no session `absent`", "`top` is not needed"):
        assert warning in caplog.text


def test_the_parts_of_one_session_are_shared_alike(tmp_path):
    sessions = [*SESSIONS[:2], ("vsync", "global", SESSIONS[4][2])]
    with pytest.raises(ConfigError, match="share both alike"):
        Simulation().open(appia_file(tmp_path, sessions))
