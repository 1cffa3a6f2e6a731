from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from layerkit.sim import Simulation
from layerkit.testing import try_layer

SIGN = f"{Path(__file__).with_name('layerkit_signing.py')}:Sign"
GOOD, OTHER = (Ed25519PrivateKey.from_private_bytes(bytes([n] * 32)) for n in (1, 2))


def signing_with(key):
    trusted = [GOOD.public_key().public_bytes_raw().hex()]
    return {SIGN: {"key": key.private_bytes_raw().hex(), "trusted": trusted}}


def test_it_works_above_every_shipped_stack():
    verdicts = try_layer(signing_with(GOOD), on_top=True)
    assert [str(each) for each in verdicts if each.refused or not each] == []


def test_only_what_a_trusted_key_signed_is_delivered():
    sim, gossip = Simulation(), {"include": "gossip"}
    reader = sim.open([signing_with(GOOD), gossip], listen="reader:1")
    stacks = [signing_with(GOOD), gossip], [signing_with(OTHER), gossip], [gossip]
    for number, stack in enumerate(stacks):
        sim.open(stack, listen=f"n{number}:1", join="reader:1").send(number)
    sim.run(5)
    assert [message.payload for message in reader.received] == [0]
    assert reader.stats()["Sign"]["dropped"] == {"unsigned": 2}
