"""The benchmarks' error measure, upwind DG and interval, for the demos that compare with them."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from benchmarks.measures.exact import Field, Measure
from benchmarks.peers.classical import upwind_dg
from benchmarks.problems.grid import unit_interval

__all__ = ["Field", "Measure", "unit_interval", "upwind_dg"]
