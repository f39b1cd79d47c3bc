"""Measure the tables of docs/results.md again, and write them into that page.

Usage: python -m benchmarks.tables.update [word ...]

A table follows a line that holds only its command. With words, only the commands that contain one
of them are run. Use an idle machine.
"""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "results.md"
TABLE = re.compile(
    r'^(?P<command>`make table-(?P<script>\w+)(?: TABLES="?(?P<arguments>[^"`]*)"?)?`\n\n)'
    r"(?:\|.*\n)+",
    re.M,
)


def rows_of(printed: str) -> str:
    """The tables in an output as one, under the header of the first."""
    rows = [line for line in printed.splitlines(keepends=True) if line.startswith("|")]
    return "".join(rows[:2] + [row for row in rows if row not in rows[:2]])


def update(table: re.Match) -> None:
    """Run the command of one table, and put what it prints in that table's place."""
    module = f"benchmarks.tables.{table['script']}"
    command = [sys.executable, "-m", module, *shlex.split(table["arguments"] or "")]
    run = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True)
    print(run.stdout, flush=True)
    PAGE.write_text(PAGE.read_text().replace(table[0], table["command"] + rows_of(run.stdout)))


if __name__ == "__main__":
    for found in TABLE.finditer(PAGE.read_text()):
        if any(word in found["command"] for word in sys.argv[1:] or [""]):
            update(found)
