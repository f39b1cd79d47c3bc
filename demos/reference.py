"""The benchmarks' error measure and upwind DG, for the demos that compare with them."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from benchmarks.measures.exact import Field, Measure
from benchmarks.peers.classical import upwind_dg

__all__ = ["Field", "Measure", "upwind_dg"]
