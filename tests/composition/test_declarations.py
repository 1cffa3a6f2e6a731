"""Declarations and properties, and the moves, refusals and warnings that follow from them."""

import copy
import pickle

import pytest

from layerkit import ConfigError, Layer, Message, Sendable, down, header_on, properties, up
from layerkit.events import Join
from layerkit.properties import Property
from layerkit.sim import Simulation
from layerkit.testing import try_stack
from tests.composition.stacks import SHIPPED, SHIPPED_LAYERS, WrapsPayload
from tests.support import cli


def layer(name="Mine", handles=(), **declared):
    members = dict(declared)
    if handles:
        members["handle"] = down(*handles)(up(*handles)(lambda self, event, ctx: None))
    return type(name, (Layer,), members)


def order(*stack):
    return list(Simulation().open(list(stack), data="d").stats())[1:]


def test_a_property_is_its_string():
    assert "reliable" in {properties.RELIABLE} and properties.RELIABLE in {"reliable"}
    for twin in (pickle.loads(pickle.dumps(properties.CAUSAL)), copy.deepcopy(properties.CAUSAL)):
        assert (twin, twin.once, twin.above) == ("causal", True, ("total",))
    named = {each.upper().replace("-", "_") for each in properties.KNOWN}
    assert named == set(properties.__all__) - {"Property"}


@pytest.mark.parametrize("bare", ["reliable", properties.RELIABLE])
def test_a_declaration_of_one_item_needs_no_tuple(bare):
    needy = layer("Needy", needs=bare)
    assert order(needy, "tcp") == ["Needy", "tcp"]
    assert order(needy, layer(link_gives=lambda self: bare), "udp") == ["Needy", "Mine", "udp"]
    with pytest.raises(ConfigError, match="`Needy` needs reliable links and `Mine` does not"):
        order(needy, layer(spoils=bare), "tcp")
    with pytest.raises(ConfigError, match="`Mine` needs reliable links"):
        order(layer(link_needs=lambda self: bare), "udp")
    assert order(layer(hides=Sendable), *SHIPPED["group"])[-2:] == ["Mine", "tcp"]


@pytest.mark.parametrize(
    ("declared", "says"),
    [
        ({"needs": Message}, "`needs` lists link properties, not <class"),
        ({"provides": "Ack"}, "`provides` lists event classes, not 'Ack'"),
        ({"hides": True}, "`hides` must be a tuple, not True"),
        ({"hides": header_on("x")}, "`hides` lists event classes"),
        ({"gives": None}, "`gives` must be a tuple, not None"),
    ],
)
def test_a_declaration_of_the_wrong_kind_is_refused(declared, says):
    with pytest.raises(ConfigError, match=says):
        order(layer(**declared), "tcp")


@pytest.mark.parametrize(
    ("text", "meant"),
    [("orderd", "ordered"), ("Reliable", "reliable"), ("flow_control", "flow-control")],
)
def test_a_string_that_is_nearly_a_known_name_is_pointed_out(text, meant, caplog):
    order(layer(spoils=text), "tcp")
    assert f"warning: `Mine` declares the unknown property `{text}`: did you mean `{meant}`" in (
        caplog.text
    )
    with pytest.raises(ConfigError, match=f"did you mean `{meant}`"):
        order(layer(needs=text), "tcp")


@pytest.mark.parametrize("own", ["beb", "reliable-udp", Property("unordered")])
def test_a_property_of_ones_own_draws_no_warning(own, caplog):
    order(layer("Upper", needs=own), layer(gives=own), "tcp")
    assert not caplog.text


def test_a_property_carries_the_rules_of_placement():
    base = layer("Base", gives="base")
    service = layer(gives=Property("service", once=True, above="base", sees=Message))
    assert order(base, WrapsPayload, service, "tcp") == ["Mine", "Base", "WrapsPayload", "tcp"]
    with pytest.raises(ConfigError, match="cannot stand above `Mine-2`, which gives `service`"):
        order(service, service, "tcp")


def test_the_released_spellings_do_the_same():
    base = layer("Base", gives=("base",))
    service = layer(gives=("s",), excludes=("s",), stands_above=("base",), must_see=(Message,))
    assert order(base, WrapsPayload, service, "tcp") == ["Mine", "Base", "WrapsPayload", "tcp"]
    with pytest.raises(ConfigError, match="cannot stand above"):
        order(service, service, "tcp")


def test_a_string_does_not_bring_the_rules_with_it(caplog):
    assert order(layer(gives="requests"), "rpc", "tcp") == ["Mine", "rpc", "tcp"]
    assert "`Mine` gives `requests`, which a layer below it gives already" in caplog.text


@pytest.mark.parametrize(
    ("declared", "routing"),
    [
        ({"hides": header_on(Message)}, "content"),
        ({"hides": (Message,), "keeps_payload": True}, "content"),
        ({"hides": (Message, header_on(Sendable))}, "topic"),
    ],
)
def test_a_header_leaves_routing_by_content(declared, routing):
    channel = Simulation().open([layer(**declared), *SHIPPED["livefeeds"]])
    assert channel._core.promises.routing == routing


def test_check_shows_every_move(tmp_path):
    (path := tmp_path / "stack.yaml").write_text("- compress\n- include: cluster\n")
    done = cli("check", path)
    assert "compress  is listed above `rpc`, but " in done.stdout
    assert "so it runs below `retain`" in done.stdout
    assert "warning" not in done.stderr


@pytest.mark.parametrize(
    ("declared", "base", "wrapper"),
    [
        ({"holds_back": True}, "group", "group"),
        ({"holds_back": True}, "replicated", "group"),
        ({"hides": (Message, Join)}, "gossip", "gossip"),
    ],
)
def test_no_move_blinds_a_layer(declared, base, wrapper):
    with pytest.raises(ConfigError, match=f"below `{wrapper}` it would not see the messages"):
        order(layer(handles=[Message], **declared), *SHIPPED[base])
    ran = order(layer(handles=[Sendable], **declared), *SHIPPED[base])
    assert ran.index("Mine") > ran.index(wrapper)


@pytest.mark.parametrize("declared", [{}, {"holds_back": True, "needs": "view-synchrony"}])
def test_the_other_ways_out_of_that_refusal_load(declared):
    assert order(layer(handles=[Message], **declared), "group", "tcp") == ["Mine", "group", "tcp"]


def test_a_layer_that_holds_back_no_traffic_stays_where_it_is():
    assert order(layer(holds_back=True), "group", "tcp") == ["Mine", "group", "tcp"]


def test_a_refusal_that_follows_from_a_move_says_so():
    upper = layer("Upper", [Sendable], needs="beb", holds_back=True)
    with pytest.raises(ConfigError, match=r"needs beb links .*\(`Upper` was moved below `group`"):
        order(upper, layer(gives="beb"), "group", "tcp")
    with pytest.raises(ConfigError, match="needs beb links") as caught:
        order(upper, "group", "tcp")
    assert "moved" not in str(caught.value)


@pytest.mark.parametrize(
    ("stack", "says"),
    [
        (["fifo", "flood", "udp"], "so `flood` relays no message: list `flood` above `fifo`"),
        ([SHIPPED_LAYERS["secure"], "flood", "udp"], "list `flood` above `secure`"),
        (["fifo", WrapsPayload, "udp"], "`WrapsPayload` does not see the messages that `fifo`"),
    ],
)
def test_a_useless_layer_draws_a_warning(stack, says, caplog):
    order(*stack)
    assert says in caplog.text
    caplog.clear()
    order(stack[1], stack[0], stack[2])
    assert not caplog.text


def test_no_shipped_stack_draws_a_warning(caplog):
    for stack in SHIPPED.values():
        order(*stack)
    assert not caplog.text


@pytest.mark.parametrize("base", ["gossip", "group"])
@pytest.mark.parametrize("claim", ["total", "causal"])
def test_a_false_claim_of_order_is_found(claim, base):
    assert list(try_stack([layer(gives=claim, hides=()), *SHIPPED[base]]).broken) == [claim]


@pytest.mark.parametrize("claim", ["total", "causal"])
def test_a_true_claim_of_order_is_tried_and_kept(claim):
    verdict = try_stack([claim, *SHIPPED["group"]])
    assert verdict and claim in verdict.promises, verdict
