"""A deterministic simulator, on which every layer runs unchanged."""

from .frontend import SimChannel, SimNode
from .graph import Graph
from .radio import Radio
from .simulation import Simulation
from .wired import Wired

__all__ = ["Graph", "Radio", "SimChannel", "SimNode", "Simulation", "Wired"]
