"""Run every demo, or those that are named, in one process, so that the imports are paid once.

What each prints is kept beside its pictures, for the gallery of the documentation.
"""

import contextlib
import gc
import io
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
from contents import NAMES
from show import FOLDER, say

for name in sys.argv[1:] or NAMES:
    say(f"Running demo_{name}.py")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(Path(__file__).with_name(f"demo_{name}.py")), run_name="__main__")
    plt.close("all")
    # A LinearProblem is freed collectively, so no rank may keep one into the next demo.
    gc.collect()
    if MPI.COMM_WORLD.rank == 0:
        (FOLDER / f"{name}.txt").write_text(printed.getvalue(), encoding="utf-8")
        pictures = "".join(f"Picture: {path}\n" for path in sorted(FOLDER.glob(f"{name}*.png")))
        # In one piece, since another process may print to the same terminal.
        say(f"\n== demo_{name}.py\n{printed.getvalue()}{pictures}")
if not sys.argv[1:]:
    (FOLDER / "finished").touch()
say(f"The pictures are in {FOLDER.resolve()}")
