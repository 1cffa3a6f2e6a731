"""A deterministic simulator, on which every layer runs unchanged."""

from layerkit.frontends.simulated import SimChannel, SimNode

from .disk import SimDisk
from .graph import Graph
from .radio import Radio
from .simulation import Simulation
from .wired import Wired

__all__ = ["Graph", "Radio", "SimChannel", "SimDisk", "SimNode", "Simulation", "Wired"]
