"""Filters, and their agreement per connection."""

import attrs
import pytest
from hypothesis import given
from hypothesis import strategies as st

from layerkit import STOP, ConfigError, Layer, Malformed, dimi, up
from layerkit.lab.run import Run
from layerkit.lab.scenario import ScenarioFile
from layerkit.layers.dimi.wire import Filtered
from layerkit.notices import Gap, Mismatch
from tests.support import ROOT, drops, payloads

NO_FILTERS = ["mobility", "stream", "tree", "tcp"]


def report(number):
    return f"<report n='{number}'>{'<sensor>steady</sensor>' * 40}</report>"


class Tags(dimi.Filter):
    def apply(self, body, previous):
        return body.replace(b"<sensor>", b"\xff")

    def remove(self, data, previous, size):
        return data.replace(b"\xff", b"<sensor>")


@attrs.define
class Mischief(Layer):
    """Loses or alters some of the filtered messages that arrive."""

    lose: frozenset[int] = frozenset()
    alter: frozenset[int] = frozenset()
    seen: int = attrs.field(default=0, init=False)

    @up(Filtered)
    def meddle(self, event, ctx):
        self.seen += 1
        if self.seen in self.alter:
            event.checksum ^= 1
        if self.seen in self.lose:
            return STOP


@pytest.mark.parametrize("kind", [dimi.Diff, dimi.Zip])
@given(st.binary(min_size=1), st.binary(), st.integers(1, 3000), st.integers(0, 3000))
def test_a_filter_gives_back_what_it_was_given(kind, body, previous, times, previous_times):
    body, previous = body * times, previous * previous_times * kind.differential
    assert kind().remove(kind().apply(body, previous), previous, len(body)) == body


@pytest.mark.parametrize("kind", [dimi.Diff, dimi.Zip])
def test_a_filter_inflates_no_more_than_was_stated(kind):
    for data in (dimi.Zip().apply(bytes(10**7), b""), b"\xff" * 9, b""):
        with pytest.raises(Malformed):
            kind().remove(data, b"", 100)


def test_diff_sends_little_of_a_large_message_that_has_shifted(net):
    previous = net.sim.random.randbytes(300_000)
    body = previous[:1000] + b"something new" * 100 + previous[1000:]
    assert len(dimi.Diff().apply(body, previous)) < len(body) / 50


@pytest.mark.parametrize("name", ["diff", "zip", "tags"])
def test_units_without_the_filter_take_part(net, name):
    able = {"filters_own": {"tags": Tags}, "tree_max_children": 1}
    producer = net.open("root", filters_use=name, **able)
    consumers = []
    for number, settings in enumerate(
        [able, {"filters_shipped": []}, {"stack": NO_FILTERS}, able, able]
    ):
        consumers.append(net.enter(f"c{number}", **settings | {"tree_max_children": 1}))
        net.run(0.5)
    for number in range(10):
        producer.send(report(number))
    net.run(1)
    assert [payloads(each) for each in consumers] == [list(map(report, range(10)))] * 5
    filtered = [each.received[-1].header.filtered for each in consumers]
    assert filtered == [True, False, False, False, True]
    assert [each.notices() for each in (producer, *consumers)] == [[]] * 6


def test_a_late_joiner_and_a_new_parent_start_afresh(net):
    producer, inner, leaf = net.chain(2, filters_use="diff")
    net.stream(producer, map(report, range(200)), period=0.05)
    net.run(3)
    late = net.enter("late")
    net.sim.crash(inner)
    net.run(10)
    assert payloads(leaf) == list(map(report, range(200)))
    assert payloads(late) == list(map(report, range(200 - len(late.received), 200)))
    assert len(late.received) > 130


@pytest.mark.parametrize("harm", ["lose", "alter"])
def test_a_lost_message_is_repaired_and_never_built_on(net, harm):
    stack = ["stream", "tree", "diff", {Mischief: {harm: [3, 20, 21]}}, "tcp"]
    producer, consumer = net.group(1, stack=stack)
    net.stream(producer, map(report, range(50)), period=0.002)
    net.run(10)
    assert payloads(consumer) == list(map(report, range(50)))
    assert drops(consumer)["no_reference"] > 0


def test_diff_alone_reports_what_it_cannot_rebuild(net):
    stack = ["diff", {Mischief: {"lose": [3]}}, "tcp"]
    sender, receiver = net.group(1, stack=stack)
    net.stream(sender, map(report, range(8)), period=0.1)
    net.run(2)
    assert payloads(receiver) == list(map(report, [0, 1, 4, 5, 6, 7]))
    assert net.told(receiver, Gap) == [Gap("root:1", 1)]
    assert sender.stats()["diff"]["bytes_after"] < sender.stats()["diff"]["bytes_before"] / 10


def test_a_filter_that_is_wrong_delivers_nothing_wrong(net):
    sender, receiver = net.group(
        1, stack=["filters", "tcp"], filters_own={"tags": Tags}, filters_use="tags"
    )
    sender.send(b"<sensor>\xff")
    net.run(1)
    assert (payloads(receiver), drops(receiver)) == ([], {"wrong_checksum": 1})


def test_a_connection_gives_up_a_filter_that_keeps_failing(net):
    producer, consumer = net.group(1, filters_own={"tags": Tags}, filters_use="tags")
    producer.send(b"<sensor>\xff")
    net.run(10)
    assert payloads(consumer) == [b"<sensor>\xff"]
    assert "`tags`" in str(net.told(consumer, Mismatch)[0])


def test_diff_needs_ordered_links(net):
    with pytest.raises(ConfigError, match="`diff` needs ordered links and `udp` does not give"):
        net.open("a", stack=["diff", "udp"])
    with pytest.raises(ConfigError, match="did you mean `diff`"):
        net.open("a", filters_use="dif")


def test_monitoring_records_shrink_by_two_thirds():
    settings = {"workload.batches": 3, "duration": 9}
    file = ScenarioFile(ROOT / "examples/scenarios/dimi-filters.yaml", settings)
    sizes = {}
    for case in file.cases:
        figures = Run(file.scenario(case), 1).execute()
        assert figures["delivery_ratio"] == 1
        sizes[case.variant, *case.labels.values()] = figures["bytes"]
    for (name, named), size in sizes.items():
        assert name == "none" or size <= 0.34 * sizes["none", named]
    assert len(sizes) == 6
