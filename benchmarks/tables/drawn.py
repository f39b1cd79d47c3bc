"""Count how often the promise of ``rtol`` holds on drawn problems, and how good the estimates are.

Usage: python -m benchmarks.tables.drawn [family ...] [--seeds FIRST LAST] [--rtol RTOL ...] [-v]

Each problem gets one verdict, for its worst species at its worst time:

    right             The errors of ``recovered`` and of its integral are within what is promised.
    needless caveat   The same, but there is a caveat.
    flagged           They are not, and each such call has a caveat.
    silently wrong    They are not, and one such call has none.
    slow              There is no answer within the limit on processor time.
    raised            An exception. Every drawn problem is well posed.
    skipped           The reference is not accurate enough.

Without ``rtol``, the promise is that of 1e-2, or 0.15 of the error of ``u`` if that is more. In the
family ``gradients``, the verdict is on a derivative instead. Problems with another verdict than
``right``, or with a poor estimate, are listed.
"""

import argparse
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import ufl
from dolfinx import fem, geometry

from benchmarks.measures.timing import OutOfTime, time_limit, timed
from benchmarks.problems.drawn import FAMILIES, draw
from benchmarks.problems.drawn.common import Drawn, Factors, Problem, Reference, rms
from benchmarks.tables.everyday import tolerance
from benchmarks.tables.markdown import parse_tables, print_table

VERDICTS = "right", "needless caveat", "flagged", "silently wrong", "slow", "raised", "skipped"
OUTPUTS = "outlet value", "mass", "flux"
DEFAULT_RTOL = 1e-2
# An error counts as too large beyond this multiple of the promise, since references err too.
MARGIN = 1.2
# The relative change of a parameter in the central differences of a reference.
DIFFERENCE = 3e-3


@dataclass
class Outcome:
    """What was found on one problem.

    Attributes:
        verdict: One of ``VERDICTS``.
        notes: Words on whatever was amiss.
        excesses: For each call, the worst error over what is allowed.
        caveats: For each call, whether it had one.
        estimates: ``recovered.error`` over the true error, unless both are negligible.
        output_estimates: ``error_of`` over the true error, where the reference can tell that.
        seconds: The processor time of the solves.
        over_peer: That time over the peer's, if there is one.
    """

    verdict: str = "skipped"
    notes: list[str] = field(default_factory=list)
    excesses: list[float] = field(default_factory=list)
    caveats: list[bool] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    output_estimates: list[float] = field(default_factory=list)
    seconds: float = 0.0
    over_peer: float | None = None

    def conclude(self) -> None:
        """Set the verdict from the excesses and the caveats."""
        calls = zip(self.excesses, self.caveats, strict=True)
        flags = [has_caveat for excess, has_caveat in calls if not excess <= MARGIN]
        if flags:
            self.verdict = "flagged" if all(flags) else "silently wrong"
        else:
            self.verdict = "needless caveat" if any(self.caveats) else "right"
        self.notes.insert(0, f"{np.max(self.excesses):.2g} of what is allowed")


def _solve_until(drawn: Drawn, problem: Problem, end: float) -> float:
    """Solve or advance, and return the seconds."""
    step = problem.solve if drawn.is_steady else lambda: problem.advance(end * drawn.duration)
    return timed(step)[1]


def _function_values(u: fem.Function, points: np.ndarray) -> np.ndarray:
    msh = u.function_space.mesh
    x = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    tree = geometry.bb_tree(msh, msh.topology.dim)
    cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local, dtype=np.int32)
    middles = geometry.create_midpoint_tree(msh, msh.topology.dim, cells)
    return u.eval(x, geometry.compute_closest_entity(tree, middles, msh, x))


def _errors(drawn: Drawn, reference: Reference, index: int, values: np.ndarray) -> np.ndarray:
    """The rms error of each species, for values at the reference's points."""
    scaled = (values.reshape(len(values), -1) / drawn.sizes).T
    gaps = np.sort(np.abs(scaled - reference.values[index]))
    is_broken = ~np.isfinite(gaps).all(1)
    return np.where(is_broken, np.inf, rms(gaps[:, : gaps.shape[1] - reference.outliers]))


def _first(values: Any) -> Any:
    """The first species' entry."""
    return values.reshape(-1)[0]


def _value(problem: Problem, what: Any) -> float:
    is_form = isinstance(what, ufl.Form)
    return problem.assemble(what) if is_form else _first(problem.recovered.eval(what))


def _judge_solution(drawn: Drawn, reference: Reference, rtol: float | None, found: Outcome) -> None:
    frame = drawn.frame()
    problem = drawn.pose(frame, Factors(), rtol=rtol)
    points = drawn.place(reference.points)
    norms = np.array(drawn.sizes) * drawn.length ** (drawn.dim / 2)
    for index, end in enumerate(drawn.times):
        found.seconds += _solve_until(drawn, problem, end)
        recovered = problem.recovered
        errors = _errors(drawn, reference, index, recovered.eval(points))
        allowed = reference.allowed(rtol or DEFAULT_RTOL)[index]
        if rtol is None:
            coarse = _errors(drawn, reference, index, _function_values(problem.u, points))
            allowed = np.maximum(allowed, 0.15 * coarse)
        outputs = drawn.outputs(frame, problem)
        values = np.array([_value(problem, what) / unit for what, unit in outputs])
        gaps = np.abs(values - reference.outputs[index])
        doubts = reference.doubts[index]
        # The error of a mean is at most the rms error.
        of_mass = (gaps[1] - 3 * doubts[1]) / allowed[0]
        found.excesses.append(float(np.max([*(errors / allowed), of_mass])))
        found.caveats.append(bool(problem.report.caveat))
        if problem.report.caveat:
            found.notes.append(f"caveat at time {index}: {problem.report.caveat}")

        species = [recovered[i] for i in range(len(norms))] if len(norms) > 1 else [recovered]
        try:
            estimates = [own.error for own in species] / norms
        except ValueError:
            found.estimates.append(0.0)
            found.notes.append("no estimate")
            continue
        for i, estimate in enumerate(estimates):
            if max(estimate, errors[i]) > 0.1 * allowed[i]:
                found.estimates.append(ratio := estimate / errors[i])
                if not 1 / 3 <= ratio <= 3:
                    found.notes.append(f"estimate {ratio:.2g} of species {i} at time {index}")
        for name, (what, unit), gap, doubt in zip(OUTPUTS, outputs, gaps, doubts, strict=True):
            if gap > 3 * doubt:
                ratio = _first(np.asarray(problem.error_of(what))) / unit / gap
                found.output_estimates.append(ratio)
                if not ratio >= 1 / 3:
                    found.notes.append(f"error_of {ratio:.2g} of the {name}'s {gap:.1g}")


def _slopes(drawn: Drawn, rtol: float | None) -> np.ndarray:
    """The derivatives of the reference's outputs, by central differences."""
    above, below = (
        drawn.reference(rtol or DEFAULT_RTOL, Factors(**{drawn.parameter: 1 + change})).outputs
        for change in (DIFFERENCE, -DIFFERENCE)
    )
    return (above - below) / (2 * DIFFERENCE)


def _judge_derivative(
    drawn: Drawn, reference: Reference, slopes: np.ndarray, rtol: float | None, found: Outcome
) -> None:
    """The derivative of the outlet value or of the mass, summed over the times.

    It may be off by 3 rtol times the sum of its own size and a tenth of the solution's.
    """
    accuracy = rtol or DEFAULT_RTOL
    which = int(drawn.dim == 2 or len(drawn.times) % 2 == 0 or not slopes[:, 0].any())
    slopes = slopes[:, which]
    frame = drawn.frame()
    constant = fem.Constant(frame.space.mesh, 1.0)
    theta = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    factors = Factors(**{drawn.parameter: constant})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = drawn.pose(frame, factors, rtol=rtol, parameters={constant: theta})
        total = 0
        for end in drawn.times:
            found.seconds += _solve_until(drawn, problem, end)
            what, unit = drawn.outputs(frame, problem)[which]
            total = total + _first(problem.observe(what)) / unit
        found.seconds += timed(total.backward)[1]
    doubts = [str(warning.message) for warning in caught if "in doubt" in str(warning.message)]
    allowed = 3 * accuracy * (np.abs(slopes) + 0.1 * reference.peaks[:, 0]).sum()
    found.excesses.append(abs(theta.grad.item() - slopes.sum()) / allowed)
    found.caveats.append(bool(doubts))
    found.notes += [
        f"{OUTPUTS[which]}: {theta.grad.item():.4g} for {slopes.sum():.4g}",
        *doubts[:1],
    ]


def judge(drawn: Drawn, rtol: float | None = None, limit: float = 30) -> Outcome:
    """Solve one problem within that many seconds of processor time, and judge the answer."""
    found = Outcome()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        reference = drawn.reference(rtol or DEFAULT_RTOL, Factors())
        if reference is None:
            return found
        slopes = _slopes(drawn, rtol) if drawn.parameter else None
        try:
            with time_limit(limit):
                if drawn.parameter:
                    _judge_derivative(drawn, reference, slopes, rtol, found)
                else:
                    _judge_solution(drawn, reference, rtol, found)
            found.conclude()
        except OutOfTime:
            found.verdict = "slow"
            found.seconds = limit
        except Exception as error:
            found.verdict = "raised"
            place = traceback.extract_tb(error.__traceback__)[-1]
            found.notes = [f"{error!r} in {place.name}"]
            return found
        peer = None if drawn.parameter else drawn.peer_seconds(reference)
    found.over_peer = peer and found.seconds / peer
    return found


def _share(hits: Sequence[bool]) -> str:
    return f"{sum(hits)} of {len(hits)}" if hits else ""


def _row(outcomes: Sequence[Outcome]) -> tuple:
    counts = Counter(outcome.verdict for outcome in outcomes)
    ratios = [outcome.over_peer for outcome in outcomes if outcome.over_peer]
    return (
        *(counts[verdict] for verdict in VERDICTS),
        _share([1 / 3 <= ratio <= 3 for outcome in outcomes for ratio in outcome.estimates]),
        _share([ratio >= 1 / 3 for outcome in outcomes for ratio in outcome.output_estimates]),
        f"{np.median([outcome.seconds for outcome in outcomes]):.2f}",
        f"{np.median(ratios):.1f}; {max(ratios):.0f}" if ratios else "",
    )


def rows(arguments: argparse.Namespace) -> Iterator[tuple]:
    """The header, and one row for each family and tolerance. Single problems are printed."""
    estimates = "`recovered.error` within a factor of 3", "`error_of` at least a third"
    times = "Median seconds", "Over the peer's: median; worst"
    yield "Family", "`rtol`", *map(str.capitalize, VERDICTS), *estimates, *times
    for family in arguments.tables:
        for rtol in arguments.rtol:
            outcomes = []
            for seed in range(*arguments.seeds):
                drawn = draw(family, seed)
                outcomes.append(found := judge(drawn, rtol, arguments.limit))
                is_amiss = len(found.notes) > 1 and not drawn.parameter
                if arguments.verbose or is_amiss or found.verdict != "right":
                    notes = "; ".join([f"{found.seconds:.1f} s", *dict.fromkeys(found.notes)])
                    print(f"{family} {seed}, {found.verdict}: {drawn.label}: {notes}", flush=True)
            yield family, rtol or "default", *_row(outcomes)


if __name__ == "__main__":
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("--seeds", type=int, nargs=2, default=[0, 20], help="the last is left out")
    parser.add_argument("--rtol", type=tolerance, nargs="+", default=[1e-2], help="or 'default'")
    parser.add_argument("--limit", type=float, default=30, help="processor seconds for a problem")
    parser.add_argument("-v", "--verbose", action="store_true", help="list every problem")
    print_table("Drawn problems", list(rows(parse_tables(parser, FAMILIES))))
