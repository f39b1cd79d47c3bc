"""Markdown tables, printed row by row as they are measured."""

from argparse import ArgumentParser, Namespace
from collections.abc import Collection, Iterable

from mpi4py import MPI


def parse_tables(parser: ArgumentParser, names: Collection[str]) -> Namespace:
    """The command line, whose ``tables`` are all of them unless it names some."""
    parser.add_argument("tables", nargs="*", default=list(names), help=", ".join(names))
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(names):
        parser.error(f"no table {', '.join(unknown)}; choose from {', '.join(names)}")
    return arguments


def print_table(title: str | None, rows: Iterable[tuple]) -> None:
    """The first row is the header. All ranks compute the rows, and the first prints them."""
    if MPI.COMM_WORLD.rank:
        list(rows)
        return
    print(f"\n{title}\n")
    for index, row in enumerate(rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
        if index == 0:
            print("|---" * len(row) + "|")
