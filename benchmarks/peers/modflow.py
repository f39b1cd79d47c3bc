"""MODFLOW 6 with its TVD scheme, driven by FloPy. The program ``mf6`` must be on the path."""

import tempfile
import time
from collections.abc import Sequence
from typing import Any

import numpy as np


def transport(
    shape: tuple[int, int],
    widths: tuple[float, float],
    flux: float,
    periods: Sequence[tuple[float, int, float]],
    dispersivities: tuple[float, float],
    storage: dict[str, Any],
    well: tuple[int, int] | None = None,
    immobile: dict[str, Any] | None = None,
) -> tuple[np.ndarray, float]:
    """The concentration after each step, shape (steps, rows, columns), and the program's seconds.

    Args:
        shape: The columns and rows of a grid of unit thickness, through which water flows along x.
        widths: Those of a cell.
        flux: Darcy's.
        periods: The length, the number of steps and the inlet's concentration of each.
        dispersivities: Along the flow and across it.
        storage: Arguments of the package for the mobile storage.
        well: The column and row of a unit source of mass.
        immobile: Arguments of the package for an immobile storage.
    """
    import flopy

    (columns, rows) = shape
    mf6 = flopy.mf6
    with tempfile.TemporaryDirectory() as folder:
        simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
        mf6.ModflowTdis(
            simulation,
            nper=len(periods),
            perioddata=[(length, steps, 1) for length, steps, _ in periods],
        )
        flow = mf6.ModflowGwf(simulation, modelname="flow")
        solute = mf6.ModflowGwt(simulation, modelname="solute")
        for model, grid in (flow, mf6.ModflowGwfdis), (solute, mf6.ModflowGwtdis):
            solver = mf6.ModflowIms(
                simulation,
                filename=f"{model.name}.ims",
                linear_acceleration="bicgstab",
                outer_maximum=200,
                # Its Picard iteration swings on a steep isotherm.
                under_relaxation="dbd" if "sorption" in storage else None,
                under_relaxation_theta=0.7,
                under_relaxation_kappa=0.1,
                inner_maximum=200,
                outer_dvclose=1e-7,
                inner_dvclose=1e-8,
            )
            simulation.register_ims_package(solver, [model.name])
            grid(model, nrow=rows, ncol=columns, delr=widths[0], delc=widths[1], top=1, botm=0)
        mf6.ModflowGwfnpf(flow, save_specific_discharge=True)
        mf6.ModflowGwfic(flow, strt=np.tile(flux * widths[0] * np.arange(columns)[::-1], (rows, 1)))
        mf6.ModflowGwfchd(
            flow, stress_period_data=[((0, row, columns - 1), 0) for row in range(rows)]
        )
        inlets = {
            k: [((0, row, 0), flux * widths[1], given) for row in range(rows)]
            for k, (_, _, given) in enumerate(periods)
        }
        mf6.ModflowGwfwel(flow, stress_period_data=inlets, auxiliary="given", pname="inlet")
        mf6.ModflowGwtic(solute, strt=0)
        mf6.ModflowGwtadv(solute, scheme="TVD")
        mf6.ModflowGwtdsp(solute, alh=dispersivities[0], ath1=dispersivities[1], xt3d_off=True)
        mf6.ModflowGwtmst(solute, **storage)
        mf6.ModflowGwtssm(solute, sources=[("inlet", "AUX", "given")])
        if well:
            mf6.ModflowGwtsrc(solute, stress_period_data=[((0, well[1], well[0]), 1.0)])
        if immobile:
            mf6.ModflowGwtist(solute, **immobile)
        mf6.ModflowGwtoc(
            solute, concentration_filerecord="solute.ucn", saverecord=[("CONCENTRATION", "ALL")]
        )
        mf6.ModflowGwfgwt(simulation, exgtype="GWF6-GWT6", exgmnamea="flow", exgmnameb="solute")
        simulation.write_simulation(silent=True)
        start = time.perf_counter()
        is_done, report = simulation.run_simulation(silent=True, report=True)
        seconds = time.perf_counter() - start
        if not is_done:
            raise RuntimeError("\n".join(report[-8:]))
        return solute.output.concentration().get_alldata()[:, 0], seconds
