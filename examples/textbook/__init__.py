"""Four protocols from the textbooks, as layers that use only layerkit's public names.

They follow Cachin, Guerraoui and Rodrigues, "Introduction to Reliable and Secure Distributed
Programming" (2011). The members are fixed: give every node the same `join`, which lists them all,
and a `data` directory of its own. `python -m examples.textbook` runs three of them.
"""

from .broadcast import UniformBroadcast
from .leader import EventualLeader, Trust
from .links import StubbornLinks
from .register import Read, Register, Write

STACK = [Register, EventualLeader, UniformBroadcast, StubbornLinks, "udp"]

__all__ = [
    "STACK",
    "EventualLeader",
    "Read",
    "Register",
    "StubbornLinks",
    "Trust",
    "UniformBroadcast",
    "Write",
]
