"""The names of the demos, in the order of the gallery."""

from pathlib import Path

_FIRST = """
    paper_1d paper_studies paper_2d paper_burgers paper_neural_solution
    rotating wells breakthrough channel plume heat_transfer
    three_bodies tracer_test fringe sorption rayleigh_taylor convection learning
""".split()  # noqa: SIM905
_ALL = sorted(path.stem.removeprefix("demo_") for path in Path(__file__).parent.glob("demo_*.py"))

NAMES = _FIRST + [name for name in _ALL if name not in _FIRST]
