import re
from pathlib import Path
from typing import Literal

import attrs
import pytest
from lxml import etree

from layerkit import ConfigError, Duration, Layer, Rate, Size, param
from layerkit.config import loading, values
from layerkit.config.formats import xml, yaml
from layerkit.config.problems import Problems
from layerkit.sim import Simulation
from tests.support import ROOT, SHARED, cli, needs_shared

APPIA_FILES = ["ecco1.xml", "ecco2.xml", "messenger.xml", "perf.xml", "managed_perf.xml"]


@attrs.define
class Knobs(Layer):
    wait: Duration = 0.0
    size: Size = 0
    rate: Rate = 0.0
    plain: float = 0.0
    count: int = 0
    flag: bool = False
    text: str = ""
    maybe: int | None = 1
    mode: Literal["fast", "slow"] = "fast"
    names: tuple[str, ...] = ()
    file: Path | None = None

    def stats(self):
        return attrs.asdict(self)


def opened(folder, content, name="stack.yaml"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return Simulation().open(folder / name, layers={"knobs": Knobs})


def as_yaml(name, value):
    return f"layers:\n  - knobs:\n      {name}: {value}\n  - tcp\n"


def as_xml(name, value):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<appia><template name=" my stack ">
  <session name="net" sharing=" Global "><protocol> tcp </protocol></session>
  <session name="knobs" sharing="private"><protocol>knobs</protocol></session></template>
<channel name="a channel" template="my stack" initialized="YES">
  <chsession name="knobs"><parameter name="{name}">
     {value} </parameter></chsession></channel></appia>"""


@pytest.mark.parametrize("form", [as_yaml, as_xml])
@pytest.mark.parametrize(
    ("name", "written", "value"),
    [
        *[("wait", *each) for each in [("50ms", 0.05), ("5 MIN", 300), ("1.5", 1.5)]],
        *[("size", *each) for each in [("64kB", 64000), ("2mib", 2**21), ("1.5KB", 1500)]],
        *[("rate", *each) for each in [("10Mbit", 1e7), ("1MB/s", 8e6)]],
        *[("flag", *each) for each in [("Yes", True), ("NO", False), ("true", True)]],
        *[("text", each, each) for each in ["007", "no", "1.10", "olá, mundo"]],
        *[("names", each, ("a", "b")) for each in ["[a, b]", "a, b"]],
        ("plain", "2s", 2.0),
        ("count", "1e3", 1000),
        ("maybe", "", None),
        ("mode", "SLOW", "slow"),
    ],
)
def test_a_value_is_read_as_its_declared_type(tmp_path, form, name, written, value):
    assert opened(tmp_path, form(name, written)).stats()["knobs"][name] == value


@pytest.mark.parametrize("form", [as_yaml, as_xml])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "latin-1"])
def test_files_as_people_save_them(tmp_path, form, encoding):
    text = form("text", "olá").replace("UTF-8", "ISO-8859-1" if encoding == "latin-1" else "UTF-8")
    if encoding == "latin-1" and form is as_yaml:
        text = f"# coding: latin-1\n{text}"
    channel = opened(tmp_path, text.replace("\n", "\r\n").encode(encoding))
    assert channel.stats()["knobs"]["text"] == "olá"


def test_pasted_no_break_spaces(tmp_path):
    text = as_yaml("text", "x").replace(" ", "\xa0").replace("x\n", "a\xa0b\n")
    assert opened(tmp_path, text).stats()["knobs"]["text"] == "a\xa0b"


def test_a_path_is_relative_to_its_file(tmp_path):
    assert opened(tmp_path, as_yaml("file", "x.pem")).stats()["knobs"]["file"] == tmp_path / "x.pem"


def test_every_mistake_is_reported_at_once_with_the_nearest_name(tmp_path):
    text = """stacks:
  feed:
    - gosip
    - lpbcast: {veiw: 3}
    - semantic: {capacity: lots}
    - tcp: {sharing: everyone, timeout: 0}
channels:
  a: {stack: fead}
  b: {stack: feed, set: {semantc.purge: no}, lable: x}
"""
    (tmp_path / "s.yaml").write_text(text)
    done = cli("check", "s.yaml", cwd=tmp_path)
    assert done.returncode == 2
    assert sorted(done.stderr.splitlines()) == [
        "s.yaml:3: there is no layer `gosip`; did you mean `gossip`?",
        "s.yaml:4: `lpbcast` has no parameter `veiw`; did you mean `view`?",
        "s.yaml:5: `capacity` of `semantic` must be a size such as 512, 64kB or 2MiB, not `lots`",
        "s.yaml:6: `sharing` must be private, label or global, not `everyone`",
        "s.yaml:6: `timeout` of `tcp` must be at least 100ms, not `0`",
        "s.yaml:8: there is no stack `fead`; did you mean `feed`?",
        "s.yaml:9: a channel has no `lable`; did you mean `label`?",
        "s.yaml:9: there is no session `semantc` to set; did you mean `semantic`?",
    ]


BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{b}: &{b} [{', '.join([f'*{a}'] * 9)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("content", "line", "says"),
    [
        ("layers:\n  - tcp\n  - [", 3, "not valid YAML"),
        ("layers: []", 1, "no layers"),
        ("layers: tcp", 1, "must be a list"),
        ("layers:\n  - tcp:\n    window: 1kB", 2, "indent its settings further"),
        ("layers:\n  - !!python/object:os.system tcp", 2, "has no meaning here"),
        ("layers:\n  - absent.py:Thing", 2, "there is no file"),
        ("layers:\n  - no.such.module:Thing", 2, "cannot import"),
        ("layers: &loop\n  - *loop", 1, "nest"),
        ("[" * 5000, 1, "nest"),
        (BOMB, 1, "values at most"),
        ("layers:\n  - tcp # olá".encode("latin-1"), 2, "not valid UTF-8"),
        (b"layers:\n  - \x00", 2, "not valid YAML"),
        ("#" * 2_000_000, 1, "larger than the limit"),
        ("<appia>\n<template>", 2, "not valid XML"),
        ("<other/>", 1, "starts with <appia>"),
        ("<appia>\n<templat/></appia>", 2, "did you mean `template`"),
        ('<!DOCTYPE a [\n<!ENTITY e SYSTEM "secret.txt">]><appia>&e;</appia>', 2, "not expanded"),
    ],
    ids=lambda each: ascii(each)[:30],
)
def test_a_wrong_file_is_refused_with_its_line(tmp_path, content, line, says):
    with pytest.raises(ConfigError, match=f"stack.yaml:{line}: .*{re.escape(says)}"):
        opened(tmp_path, content)


def load(text):
    document, problems = loading.parse(text, "test")
    problems.check()
    return document


@pytest.mark.parametrize("name", loading.shipped_stacks())
def test_a_shipped_stack_has_both_forms(name):
    assert (ROOT / f"stacks/{name}.xml").read_text() == xml.write(loading.load(name, Problems()))
    from_xml, from_yaml = (Simulation().open(each, data="d") for each in (f"{name}.xml", name))
    assert from_xml.stats().keys() == from_yaml.stats().keys()


def test_awkward_values_survive_conversion():
    text = "stacks:\n  a b: [tcp]\nchannels:\n  - name: 'null'\n    stack: a b\n    set: "
    text += (
        """{x.a: "007", x.b: [1, "two, three"], x.c: 'a: b', x.d: {k: v}, x.y.e: <, empty: {}}"""
    )
    document = load(text)
    assert load(yaml.write(document)) == document
    assert load(xml.write(document)) == document


def structure(element):
    return (
        element.tag,
        dict(element.attrib),
        (element.text or "").strip(),
        [*map(structure, element)],
    )


@needs_shared
@pytest.mark.parametrize("name", APPIA_FILES)
def test_appias_files_survive_conversion_and_are_checked(tmp_path, name):
    original = SHARED / "data/appia/demo" / name
    (tmp_path / "s.yaml").write_text(cli("convert", original, "--to", "yaml").stdout)
    back = etree.fromstring(cli("convert", tmp_path / "s.yaml", "--to", "xml").stdout.encode())
    before = etree.parse(original, etree.XMLParser(remove_comments=True, no_network=True)).getroot()
    assert structure(back) == structure(before)
    assert etree.DTD(SHARED / "data/appia/xml/appiaxml.dtd").validate(back)
    done = cli("check", original)
    named = set(re.findall(r":(\d+): layerkit has no equivalent of `(.+?)`", done.stderr))
    ours = r"tcpcomplete|udpsimple|\.fifo\.|nakfifo|\.frag\.|loopBack|\.drop\.|throughput"
    ours += r"|\.group\.|\.total\."
    lacking = {
        (str(p.sourceline), p.text) for p in before.iter("protocol") if not re.search(ours, p.text)
    }
    assert (done.returncode, named) == (2, lacking)
    assert ("warning" in done.stderr) == ("perf" in name)


def test_appias_layers_parameters_and_memory_limits_map_to_ours(tmp_path, caplog):
    names = [
        "udpsimple.UdpSimple",
        "drop.Drop",
        "nakfifo.NakFifo",
        "frag.Frag",
        "loopBack.LoopBack",
    ]
    sessions = "".join(
        f'<session name="s{n}" sharing="private"><protocol>net.sf.appia.protocols.{name}Layer'
        "</protocol></session>"
        for n, name in enumerate([*names, "measures.throughput.Throughput"])
    )
    text = f"""<appia threadFactory="x"><template name="t">{sessions}</template><management/>
      <channel name="c" template="t" initialized="yes">
      <memorymanagement size="9000" up_threshold="6000" down_threshold="3000"/>
      <chsession name="s2"><parameter name="max_recv_time">5000</parameter>
        <parameter name="timer_period">100</parameter></chsession></channel></appia>"""
    layers = [ctx.session.layer for ctx in opened(tmp_path, text)._core.bound.contexts]
    assert [type(each).__name__ for each in layers] == [
        "App",
        "Meter",
        "Loopback",
        "Frag",
        "Fifo",
        "Drop",
        "Udp",
    ]
    assert (layers[0].inbox_bytes, layers[0].backlog_bytes, layers[4].timeout) == (6000, 3000, 5)
    assert len([each for each in caplog.messages if ": warning: " in each]) == 3
    with pytest.raises(ConfigError, match="uses TLS: set its `certificate`"):
        Simulation().open(["net.sf.appia.protocols.sslcomplete.SslCompleteLayer"])


def test_a_layer_can_come_from_an_entry_point(tmp_path, monkeypatch):
    info = tmp_path / "extra-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: extra\nVersion: 1\n")
    place = "examples.custom_layer.every_nth:EveryNth"
    (info / "entry_points.txt").write_text(f"[layerkit.layers]\nthin = {place}\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "thin" in Simulation().open([{"thin": {"n": 3}}, "tcp"]).stats()


def test_arguments_are_shown_without_secrets():
    @attrs.define
    class Locked:
        wait: Duration = 0.0
        word: str = param("", "a password", secret=True)

    shown = values.shown(Locked, {"wait": 0.05, "word": "sesame"})
    assert shown == {"wait": "50ms", "word": "(hidden)"}
