"""Four reacting runs as modellers pose them, in SI units. Each has outputs that are wanted to 1%.

``pose`` makes the problem, and ``outputs`` runs it and gives an array of shape (times, outputs).
``error`` compares two such arrays. The peers are in ``benchmarks/peers/everyday.py``.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_nnminres import TransientProblem, dispersion, schedule

comm = MPI.COMM_SELF

YEAR = 3.156e7
BOLTZMANN = 8.617e-5  # eV/K


def _masses(problem: TransientProblem, times: np.ndarray) -> np.ndarray:
    masses = []
    for end in times:
        problem.advance(end)
        masses.append(problem.balance.stored)
    return np.array(masses)


def _largest_relative_error(found: np.ndarray, reference: np.ndarray) -> float:
    return float(np.abs(found / reference - 1).max())


class TwoSolutes:
    """A chromatogram: two solutes compete for the sites of a column, at a Péclet number of 1000."""

    name = "Two solutes"
    length = 0.1
    velocity = 1e-3
    diffusion = 1e-7
    # The amount of solute i is c_i (1 + henry_i / (1 + affinity · c)).
    henry = (2.25, 4.5)
    affinity = (0.05, 0.1)
    feed = 10.0
    feed_time = 20.0
    times = np.arange(4.0, 701.0, 4.0)

    def pose(self, **settings: Any) -> TransientProblem:
        """On 20 cells."""
        msh = mesh.create_interval(comm, 20, [0.0, self.length])
        U = fem.functionspace(msh, ("DG", 0, (2,)))
        c = ufl.TrialFunction(U)
        t = fem.Constant(msh, 0.0)
        crowding = 1 + self.affinity[0] * c[0] + self.affinity[1] * c[1]
        return TransientProblem(
            U,
            self.velocity,
            time=t,
            diffusion=self.diffusion,
            amount=[c[i] * (1 + self.henry[i] / crowding) for i in range(2)],
            inflow=schedule(t, [0, self.feed_time], [self.feed, 0]),
            **settings,
        )

    def outputs(self, problem: TransientProblem) -> np.ndarray:
        """Both concentrations at the outlet."""
        return problem.series(self.times, [[self.length]])[:, 0]

    def error(self, found: np.ndarray, reference: np.ndarray) -> float:
        """The relative error in L¹ of the worse curve."""
        return float((np.abs(found - reference).sum(0) / np.abs(reference).sum(0)).max())


class Implantation:
    """Hydrogen is implanted into tungsten with two traps, rests, and is driven out by heating."""

    name = "Implantation"
    length = 2e-5
    atoms = 6.3e28
    sites = (1.3e-3 * atoms, 4e-4 * atoms)
    trap_energies = (0.87, 1.0)
    beam_stops = 400.0
    heating_starts = 450.0
    times = np.arange(450.0, 501.0)

    def vertices(self, refinement: float = 1) -> np.ndarray:
        """19 cells, or that many times more, which are graded towards the implanted side."""
        coarse = np.r_[
            np.linspace(0, 3e-8, 5, endpoint=False),
            np.geomspace(3e-8, 3e-6, 10, endpoint=False),
            np.linspace(3e-6, self.length, 5),
        ]
        return np.interp(np.linspace(0, 19, round(19 * refinement) + 1), np.arange(20), coarse)

    def beam(self, x: Any, exp: Any) -> Any:
        """The source while the beam is on. ``exp`` is that of NumPy or of UFL."""
        width = 2.5e-9
        return 2.5e19 * exp(-0.5 * ((x - 4.5e-9) / width) ** 2) / (width * np.sqrt(2 * np.pi))

    def coefficients(self, heated_for: Any, exp: Any) -> tuple[Any, Any, list]:
        """The diffusion, the rate constant of trapping, and that of each trap's release."""
        energy = BOLTZMANN * (300 + 8 * heated_for)
        diffusion = 4.1e-7 * exp(-0.39 / energy)
        trapping = diffusion / (6 * 1.1e-10**2 * self.atoms)
        return diffusion, trapping, [1e13 * exp(-depth / energy) for depth in self.trap_energies]

    def pose(self, **settings: Any) -> TransientProblem:
        """On 19 cells."""
        msh = mesh.create_interval(comm, 19, [0.0, 19.0])
        msh.geometry.x[:, 0] = self.vertices()[np.rint(msh.geometry.x[:, 0]).astype(int)]
        msh.topology.create_connectivity(0, 1)
        U = fem.functionspace(msh, ("DG", 0, (3,)))
        free, *held = ufl.TrialFunction(U)
        x = ufl.SpatialCoordinate(msh)[0]
        t = fem.Constant(msh, 0.0)
        heated_for = ufl.max_value(t - self.heating_starts, 0)
        diffusion, trapping, releases = self.coefficients(heated_for, ufl.exp)
        rates = [
            trapping * free * (self.sites[i] - held[i]) - releases[i] * held[i] for i in range(2)
        ]
        beam = schedule(t, [0, self.beam_stops], [1, 0]) * self.beam(x, ufl.exp)
        self._front_diffusion = ufl.conditional(x < self.length / 2, diffusion, 0)
        return TransientProblem(
            U,
            0.0,
            time=t,
            diffusion=[diffusion, 0, 0],
            source=[beam - sum(rates), *rates],
            bcs={1: [0, None, None]},
            facet_tags=mesh.meshtags(msh, 0, mesh.exterior_facet_indices(msh.topology), 1),
            **settings,
        )

    def outputs(self, problem: TransientProblem) -> np.ndarray:
        """The inventory, and the flux that leaves at x = 0."""
        rows = []
        for end in self.times:
            problem.advance(end)
            flux = self._front_diffusion * problem.recovered[0].dx(0) * ufl.ds
            rows.append([problem.balance.stored.sum(), problem.assemble(flux)])
        return np.array(rows)

    def error(self, found: np.ndarray, reference: np.ndarray) -> float:
        """The largest error of either curve, over that curve's peak."""
        return float((np.abs(found - reference) / np.abs(reference).max(0)).max())


class MonodPlume:
    """Five years of a plume of fuel, which uses up the oxygen of an aquifer."""

    name = "Monod plume"
    flux = 3e-7
    porosity = 0.3
    dispersivities = (5.0, 0.5)
    # Fuel is used at this rate times the Monod factors of both species.
    largest_rate = 3.5e-9
    half_saturations = (2e-3, 1e-4)
    oxygen_per_fuel = 3.0
    initial = (0.0, 8e-3)
    times = YEAR * np.arange(1.0, 6.0)
    error = staticmethod(_largest_relative_error)

    def mesh(self, rows: int) -> mesh.Mesh:
        """Squares on 300 m × 150 m."""
        corners = [[0, 0], [300, 150]]
        return mesh.create_rectangle(comm, corners, [2 * rows, rows], mesh.CellType.quadrilateral)

    def inflow(self, msh: Any) -> list:
        """Fuel enters on the middle 30 m of the left side, and oxygen on the rest."""
        zone = ufl.conditional(abs(ufl.SpatialCoordinate(msh)[1] - 75) < 15, 1.0, 0.0)
        return [0.05 * zone, self.initial[1] * (1 - zone)]

    def pose(self, **settings: Any) -> TransientProblem:
        """On 450 cells."""
        msh = self.mesh(15)
        U = fem.functionspace(msh, ("DG", 0, (2,)))
        rate = self.largest_rate
        for species, half in zip(ufl.TrialFunction(U), self.half_saturations, strict=True):
            rate = rate * species / (half + species)
        velocity = ufl.as_vector([self.flux, 0])
        return TransientProblem(
            U,
            velocity,
            storage=self.porosity,
            diffusion=dispersion(velocity, *self.dispersivities),
            source=[-rate, -self.oxygen_per_fuel * rate],
            initial=list(self.initial),
            inflow=self.inflow(msh),
            **settings,
        )

    def outputs(self, problem: TransientProblem) -> np.ndarray:
        """The mass of each species, each year."""
        return _masses(problem, self.times)


class TwoSpots:
    """Two small discs feed A and B, which diffuse and react to C."""

    name = "Two spots"
    diffusion = 0.01
    times = np.array([5.0])
    error = staticmethod(_largest_relative_error)

    def feeds(self, msh: mesh.Mesh) -> list:
        """The source of each species."""
        x, y = ufl.SpatialCoordinate(msh)
        squares = [(x - 0.1) ** 2 + (y - centre) ** 2 for centre in (0.1, 0.3)]
        return [*(ufl.conditional(square < 0.05**2, 0.1, 0.0) for square in squares), 0]

    def rates(self, u: Any) -> list:
        """What the reactions produce of each species."""
        a, b, c = u
        return [-10 * a * b, -10 * a * b, 10 * (a * b - c)]

    def pose(self, **settings: Any) -> TransientProblem:
        """On 200 triangles."""
        msh = mesh.create_unit_square(comm, 10, 10)
        U = fem.functionspace(msh, ("Lagrange", 1, (3,)))
        terms = zip(self.feeds(msh), self.rates(ufl.TrialFunction(U)), strict=True)
        source = [feed + rate for feed, rate in terms]
        return TransientProblem(U, (0, 0), diffusion=self.diffusion, source=source, **settings)

    def outputs(self, problem: TransientProblem) -> np.ndarray:
        """The mass of each species at the end."""
        return _masses(problem, self.times)


Everyday = TwoSolutes | Implantation | MonodPlume | TwoSpots

EVERYDAY: dict[str, Everyday] = {
    "solutes": TwoSolutes(),
    "implantation": Implantation(),
    "plume": MonodPlume(),
    "spots": TwoSpots(),
}
