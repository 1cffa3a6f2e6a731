from pathlib import Path

from examples.custom_layer.every_nth import EveryNth
from layerkit import Message
from layerkit.sim import Simulation


def test_alone(harness):
    sender, receiver = harness(EveryNth(n=3), address="a:1"), harness(EveryNth(n=3))
    for letter in "abcdefg":
        sender.down(Message(letter))
    sender.transfer(receiver)
    assert [message.payload for message in receiver.above] == ["c", "f"]
    assert receiver.stats()["dropped"] == {"thinned": 5}


def test_in_its_stack():
    sim, stack = Simulation(seed=1), Path(__file__).parent / "stack.yaml"
    a = sim.open(stack, listen="a:1")
    b = sim.open(stack, listen="b:1", join=["a:1"])
    b.ready()
    for number in range(1, 10):
        a.send(number)
    sim.run(1)
    assert [message.payload for message in b.received] == [3, 6, 9]
