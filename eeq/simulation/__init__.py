"""Simulation studies: from one stack to thousands of replicates."""

from eeq.simulation.grid import present_rows
from eeq.simulation.run import simulate
from eeq.simulation.study import Study, load

__all__ = ["Study", "load", "present_rows", "simulate"]
