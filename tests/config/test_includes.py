import pytest

from layerkit import ConfigError
from layerkit.config import loading
from layerkit.config.problems import Problems
from layerkit.sim import Simulation
from tests.support import cli

LAYER = "import layerkit\nclass Mine(layerkit.Layer): pass\n"


def sessions(stack, **options):
    contexts = Simulation().open(stack, **options)._core.bound.contexts[1:]
    return {ctx.name: ctx.session.layer for ctx in contexts}


@pytest.mark.parametrize("name", ["gossip", "gossip.xml"])
def test_a_shipped_stack_is_included_in_place_and_settings_reach_it(name):
    found = sessions(["meter", {"include": name}], settings={"gossip.fanout": 6})
    assert list(found) == ["meter", "gossip", "repair", "lpbcast", "semantic", "tcp"]
    assert (found["gossip"].fanout, found["gossip"].push) == (6, "tree")
    assert sessions("gossip")["gossip"].fanout == 5


def test_paths_are_relative_to_the_file_that_gives_them(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/mine.py").write_text(LAYER)
    (tmp_path / "parts/upper.yaml").write_text("- mine.py:Mine\n- include: more.yaml\n")
    (tmp_path / "parts/more.yaml").write_text("- meter\n")
    (top := tmp_path / "top.yaml").write_text("layers:\n- include: parts/upper.yaml\n- tcp\n")
    assert list(sessions(top)) == ["Mine", "meter", "tcp"]
    assert list(sessions([{"include": top}])) == ["Mine", "meter", "tcp"]
    assert [each.name for each in loading.load(top, Problems()).included] == [
        "upper.yaml",
        "more.yaml",
    ]

    (tmp_path / "top.xml").write_text(cli("convert", top, "--to", "xml").stdout)
    assert list(sessions(tmp_path / "top.xml")) == ["Mine", "meter", "tcp"]

    (tmp_path / "parts/more.yaml").write_text("- compress\n")
    assert list(sessions(top)) == ["Mine", "compress", "tcp"]


@pytest.mark.parametrize(
    ("entry", "says"),
    [
        ("top.yaml", r"top.yaml:3: include `top.yaml`: .* loop: top.yaml > top.yaml"),
        ("back.yaml", r"back.yaml:2: .* loop: top.yaml > back.yaml > top.yaml"),
        ("gone.yaml", r"top.yaml:3: include `gone.yaml`: .*gone.yaml"),
        ("gosip", r"top.yaml:3: .* did you mean `gossip`"),
        ("udp", r"top.yaml:3: include `udp`: it has a session `frag`"),
        ("two.yaml", r"top.yaml:3: .* one stack"),
        ("[a, b]", r"top.yaml:3: what `include` takes must be a name"),
        ("", r"top.yaml:3: what `include` takes must be a name"),
    ],
)
def test_a_wrong_include_is_an_error_with_its_line(tmp_path, entry, says):
    (tmp_path / "top.yaml").write_text(f"layers:\n  - frag\n  - include: {entry}\n")
    (tmp_path / "back.yaml").write_text("- meter\n- include: top.yaml\n")
    (tmp_path / "two.yaml").write_text("stacks: {a: [tcp], b: [udp]}\n")
    with pytest.raises(ConfigError, match=says):
        sessions(tmp_path / "top.yaml")
