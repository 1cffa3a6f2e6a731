"""What holds messages on their way out of a node, and on their way in."""

import attrs
from hypothesis import given
from hypothesis import strategies as st

from layerkit import STOP, Layer, Message, down, events, up
from layerkit.layers.common import delivery, prejoin
from layerkit.layers.common.send_gate import SendGate
from layerkit.notices import Gap
from layerkit.testing import Harness
from layerkit.toolkit import Alarm

ROOM = 4


@attrs.define(slots=False)
class Holder(Layer):
    def on_open(self, ctx):
        self.peers, self.alarm = [], Alarm(ctx)
        self.gate = SendGate(ctx, self.peers, self.peers.__len__, ctx.down)
        self.reader = delivery.DeliveryQueue(ctx, ROOM * delivery.OVERHEAD)

    @down(Message)
    def send(self, event, ctx):
        self.gate.send(event)
        return STOP

    @up(Message)
    def receive(self, event, ctx):
        self.reader.deliver(event, 0, ("peer:1", 0), event.payload)
        return STOP


@given(st.lists(st.sampled_from([None, None, "a", "b", "c"]), max_size=30))
def test_a_paused_reader_keeps_the_last_of_each_key_and_accounts_for_the_rest(keys):
    harness = Harness(layer := Holder())
    layer.reader.pause(True)
    for number, key in enumerate(keys):
        harness.up(Message(number, key=key))
    assert not harness.above
    layer.reader.pause(False)

    last = {key: number for number, key in enumerate(keys) if key}
    unkeyed = [number for number, key in enumerate(keys) if not key]
    kept = unkeyed[::-1][: ROOM - len(last)]
    assert [each.payload for each in harness.above] == sorted([*last.values(), *kept])
    lost = len(unkeyed) - len(kept)
    assert harness.notices == [Gap("peer:1", lost)] * bool(lost)
    assert sum(harness.stats()["dropped"].values()) == len(keys) - len(harness.above)
    assert layer.reader.size == 0


def test_what_a_reader_holds_at_the_end_is_counted(harness):
    tried = harness(layer := Holder())
    layer.reader.pause(True)
    for number in range(ROOM + 1):
        tried.up(Message(number))
    layer.reader.close()
    assert tried.stats()["dropped"] == {"not_read": 1, "channel_closed": ROOM}
    assert tried.notices == [Gap("peer:1", 1)]


def test_a_gate_holds_until_there_is_a_peer_and_sheds_only_once_joined(harness):
    tried, sent = harness(layer := Holder()), [Message(bytes(prejoin.CAPACITY)), Message(2)]
    for each in sent:
        tried.down(each)
    layer.gate.prejoin.report(flush := events.Flush())
    assert (flush.held_above, tried.below) == (2, [])
    layer.gate.joined = True
    layer.gate.review()
    layer.peers.append("peer:1")
    layer.gate.review()
    assert tried.below == sent
    said = [events.Blocked(None), events.Blocked(None, shed=True), events.Writable(None)]
    assert tried.above == said


def test_an_alarm_goes_off_once_for_its_last_setting(harness):
    tried, rung = harness(layer := Holder()), []
    layer.alarm.set(1, lambda: rung.append(1))
    layer.alarm.set(2, lambda: rung.append(2))
    assert layer.alarm.is_set
    tried.advance(5)
    assert (rung, layer.alarm.is_set) == ([2], False)
