"""Where the comparisons put their pictures, and how they print from one rank."""

from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

FOLDER = Path("output")
FOLDER.mkdir(exist_ok=True)


def say(*words: object) -> None:
    """Print on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def save(figure: Figure, name: str) -> None:
    """Save a picture on rank 0."""
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(FOLDER / name, dpi=110, bbox_inches="tight")
