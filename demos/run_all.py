"""Run every demo in one process, so that torch and DOLFINx are imported once."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
from show import FOLDER, say

NAMES = ["paper_1d", "paper_studies", "paper_2d", "rotating", "channel", "time_loop"]
NAMES += ["adaptivity", "poisson", "own_network", "conservation", "paraview"]

for name in NAMES:
    say(f"\n== demo_{name}.py")
    runpy.run_path(str(Path(__file__).with_name(f"demo_{name}.py")), run_name="__main__")
    plt.close("all")
say(f"\nThe pictures are in {FOLDER.resolve()}")
