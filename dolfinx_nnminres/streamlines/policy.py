"""The tuned constants of the 2D default. ``benchmarks/tables/policy.py`` shows what each is worth.

Errors are squared, and relative to the squared best error in the trial space, unless stated.
"""

# Probing for hidden jumps.

#: Less than this is worth neither a streamline nor a test function. It is about 1% of the error.
WORTH = 1e-4
#: Mixing or an offset must hold this much to pay for probing, or for another solve.
GAIN = 4e-3
#: Where a reaction lets an error last for fewer cells than this, as in a short time step, it lies
#: across the flow, and no ramp helps.
LASTING = 8
#: A streamline within this fraction of a cell from another, or from its own last lap, adds nothing.
APART = 0.01
#: So many of a round's largest layers also get a streamline on either side.
FLANKED = 3
#: Those streamlines lie this many widths of the layer's steepest part away from it.
FLANK = 8
#: So many faces are drawn by their area, to find offsets that nothing else shows.
AUDITED = 256
#: So many are drawn by each sign of roughness.
SCREENED = 96
#: So many of all those are then sampled closely.
SAMPLED = 40
#: The most layers, and the most offsets, that one round cuts along.
RAMPS_PER_ROUND = 10
#: A feature is thin if polynomials miss this fraction of it. A finer mesh resolves others.
THIN = 0.01

# Refinement to a tolerance.

#: It goes on until the sampled error is this fraction of the allowed one.
AIM = 0.7
#: The degree rises only while the diagonal blocks of the upwind matrix have fewer entries.
AFFORDABLE_ENTRIES = 5e7
#: Where sweeps fail and the matrix is factorised, they count so many times, for the fill-in.
FILL = 50
#: The degree rises only while each round leaves at most this fraction of the error.
PROGRESS = 0.8

# The size of the test space.

#: The test functions have up to so many unknowns, or one for each cell. If even their lowest degree
#: needs more, they are kept to where the error lies.
AFFORDABLE = 50_000
#: The unknowns of a cut cell count so many times, for their quadrature.
CUT_COST = 4
#: Test functions reach so many cells beyond those that hold the error.
MARGIN = 3
#: Below this effectivity, the support becomes the whole mesh, and then ramps are added.
LOW = 0.88
#: Such ramps pass through so many faces, of which several may lie on one streamline.
TEST_RAMPS = 20
#: On more cells than this, both wait for a loose bound, since they cost more memory than w.
HUGE_MESH = 200_000
#: Below this effectivity the default degree of the test functions rises, while it is affordable.
GOOD = 0.95
#: On each cell, the correction's norm is at most this many times the error that w suggests there.
CORRECTION_LIMIT = 2.0

# Doubts.

#: Without rtol, the error of w is sampled if its jumps or residual suggest this share of the error.
UNRESOLVED = 0.25
#: Where data within ±1 give a w beyond this, cells that no streamline feeds are filled in.
OVERSHOOT = 2
#: If w is then still beyond this, it is not to be trusted.
UNSTABLE = 10
#: Below this effectivity, the lower bound is reported to be loose.
LOOSE = 0.75
