"""Markdown tables, printed row by row as they are measured."""

from collections.abc import Iterable


def print_table(title: str | None, rows: Iterable[tuple]) -> None:
    """The first row is the header."""
    print(f"\n{title}\n")
    for index, row in enumerate(rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
        if index == 0:
            print("|---" * len(row) + "|")
