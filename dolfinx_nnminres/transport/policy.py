"""The tuned constants of the 2D default. ``benchmarks/tables/policy.py`` shows what each is worth.

Errors are squared, and relative to the squared best error in the trial space, unless stated.
"""

# Probing for hidden jumps.

#: A jump pays if it holds this much. That is about 1% of the error.
WORTH = 1e-4
#: Mixing below this calls for no probing.
SMOOTH = 3e-3
#: Where a reaction lets an error last for fewer cells than this, as in a short time step, it lies
#: across the flow, and no ramp helps.
LASTING = 8
#: Layers have no end, so another solve must stand to gain this much. An offset needs less, since
#: all of it passes into u_h.
LAYERS, OFFSETS = 0.02, 0.005
#: So many of a round's largest layers also get a streamline on either side, at this many widths of
#: their steepest part.
FLANKED, FLANK = 3, 8
#: A streamline that comes round within this fraction of a cell, as on a limit cycle, is not cut
#: along again.
LAP = 0.01
#: The most rounds of probing.
ROUNDS = 4
#: How many faces are screened by area, by each sign of roughness, and then sampled closely.
AUDITED, SCREENED, SAMPLED = 256, 96, 40
#: The most layers, and the most offsets, that one round cuts along.
RAMPS_PER_ROUND = 10
#: A feature is thin if polynomials miss this fraction of it. A finer mesh resolves others.
THIN = 0.01

# The size of the test space.

#: On meshes with more cells than this, test functions are kept to where the error lies.
LARGE_MESH = 10_000
#: The cells left out hold at most this fraction of the error, and lie so many cells from the rest.
LEFT_OUT, MARGIN = 1e-3, 3
#: Below this effectivity, the support becomes the whole mesh, and then ramps are added,
LOW = 0.88
#: through so many faces, of which several may lie on one streamline.
TEST_RAMPS = 20
#: Both cost more memory than the prediction. On more cells than this, they wait for a loose bound.
HUGE_MESH = 200_000
#: Below this effectivity the default degree rises, up to so many unknowns, or one for each cell.
GOOD, AFFORDABLE = 0.95, 50_000
#: The unknowns of a cut cell count so many times, for their quadrature.
CUT_COST = 4
#: On each cell, the correction's norm is at most this many times the error that w suggests there.
CORRECTION_LIMIT = 2.0

# Doubts.

#: An error of the prediction beyond this fraction of the error makes the estimate moot.
UNRESOLVED = 0.25
#: What tracing has shown counts from this fraction, and so do jumps that outnumber the ramps.
LEFT_OVER = 0.05
#: Where data within ±1 give a w beyond the first, cells that no streamline feeds are filled in. A
#: w beyond the second is then not to be trusted.
OVERSHOOT, UNSTABLE = 2, 10
#: Below this effectivity, the lower bound is reported to be loose.
LOOSE = 0.75

#: A prediction is in doubt if this share of it has a sign that no datum has.
WRONG_SIGN = 0.03
