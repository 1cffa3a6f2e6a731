"""DIMI-DU-CONFIG and DIMI-CHANNEL-CONFIG, in XML and in YAML."""

import re

import pytest

from layerkit import ConfigError, dimi
from tests.support import ROOT, SHARED, cli, needs_shared

EXAMPLES = ROOT / "examples/dimi"


def layers(channel):
    return {ctx.name: ctx.session.layer for ctx in channel._core.bound.contexts}


def parameters(channel):
    return {ctx.name: ctx.session.arguments for ctx in channel._core.bound.contexts}


@needs_shared
def test_the_figures_load_as_printed(net, tmp_path):
    thesis = (SHARED / "papers/dimi.txt").read_text()
    unit, channel = tmp_path / "unit.xml", tmp_path / "channel.xml"
    for path, tag in ((unit, "DIMI-DU-CONFIG"), (channel, "DIMI-CHANNEL-CONFIG")):
        path.write_text(re.search(f"<{tag}>.*?</{tag}>", thesis, re.DOTALL)[0])
    producer = net.sim.open(channel, listen="root:1", settings=dimi.settings(unit))
    consumer = net.enter("c", stack=unit)
    for made in (layers(producer), layers(consumer)):
        assert made["filters"].own == {"diff": dimi.Diff, "zip": dimi.Zip}
        assert made["tree"].measures == {"latency": dimi.Latency, "bandwidth": dimi.Bandwidth}
        assert (made["tree"].max_cpu, made["tree"].max_memory) == (0.7, 0.6)
        assert made["stream"].buffer == made["mobility"].buffer == 2_000_000
    assert layers(producer)["mobility"].overflow == "throw-exception"
    terms = net.tree(consumer)["channel"]
    assert terms["description"].startswith("This channel")
    assert [terms[key] for key in ("priority", "filter", "heartbeat", "measure")] == [
        *(3, "diff", 1.0, "latency")
    ]
    producer.send("hello " * 100)
    net.run(1)
    assert consumer.received[0].header.filtered


def test_the_yaml_and_the_converted_forms_say_the_same(net, tmp_path):
    settings = dimi.settings(EXAMPLES / "unit.xml", EXAMPLES / "channel.xml")
    wanted = parameters(net.sim.open("dimi", settings=settings))
    assert wanted["tree"]["heartbeat"] == 0.5
    assert parameters(net.sim.open(EXAMPLES / "both.yaml")) == wanted
    for form in ("xml", "yaml"):
        path = tmp_path / f"converted.{form}"
        path.write_text(cli("convert", EXAMPLES / "both.yaml", "--to", form).stdout)
        assert parameters(net.sim.open(path)) == wanted


def test_a_unit_runs_only_the_filters_that_it_lists(net, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from layerkit import dimi\nclass Mine(dimi.Zip):\n    pass\n"
    )
    path = tmp_path / "unit.yaml"
    path.write_text("dimi-du-config:\n  filter-list: {mine: 'mine.py:Mine'}\n")
    assert net.open("a", stack=path, filters_use="mine").stats()["filters"]["filter"] == "mine"
    with pytest.raises(ConfigError, match="no filter `zip`"):
        net.open("b", stack=path, filters_use="zip")


@pytest.mark.parametrize(
    ("kind", "inside", "says"),
    [
        ("CHANNEL", "<PRIORTY>1</PRIORTY>", "did you mean `PRIORITY`"),
        ("CHANNEL", "<PRIORITY>0</PRIORITY>", "at least 1"),
        ("CHANNEL", "<PRIORITY>1</PRIORITY><PRIORITY>2</PRIORITY>", "repeated"),
        ("CHANNEL", "<FILTER>gzip</FILTER>", "no filter `gzip`"),
        ("CHANNEL", "<HEART-BEAT-PERIOD>often</HEART-BEAT-PERIOD>", "a duration"),
        ("CHANNEL", "<DISTANCE-METRIC>miles</DISTANCE-METRIC>", "no measure `miles`"),
        ("DU", "<FILTER-LIST><FILTER><NAME>a</NAME></FILTER></FILTER-LIST>", "one <IMPL>"),
        (
            "DU",
            "<FILTER-LIST><FILTER><NAME>a</NAME><IMPL>org.a.B</IMPL></FILTER></FILTER-LIST>",
            "cannot import `org.a`",
        ),
        (
            "DU",
            "<NEW-CHILD-ACCEPTANCE><CPU-MAX-USAGE>1</CPU-MAX-USAGE></NEW-CHILD-ACCEPTANCE>",
            "as in 70%",
        ),
    ],
)
def test_a_mistake_is_reported_with_its_line(net, tmp_path, kind, inside, says):
    path = tmp_path / "file.xml"
    path.write_text(f"<!-- A note. -->\n<DIMI-{kind}-CONFIG>\n{inside}\n</DIMI-{kind}-CONFIG>\n")
    with pytest.raises(ConfigError, match=rf"file\.xml:3: .*{says}"):
        net.open("root", stack=path)
