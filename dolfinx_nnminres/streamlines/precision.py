"""How finely the solvers without diffusion resolve u, and what they cannot tell apart."""

#: The relative error of a traced value. Differences below it are not features of u.
TRACING = 1e-7
#: By dimension: the relative error of a quadrature that follows the switches of the data.
QUADRATURE = {1: 1e-7, 2: 1e-3}
#: The square of a larger value would overflow, in a norm or in a product of series.
LARGEST = 1e140
#: A polynomial that stands in for u exceeds the degree of the trial space by this much.
EXTRA_DEGREE = 3
#: Nodes that are traced keep this far inside their cell, on its own side of a jump along a facet.
INSET = 1e-3
#: A check traces about so many paths. They cost little beside a solve, and on the benchmarks they
#: give a mass to 1e-3 and an error to 30%.
PATHS = 8000
