"""The levels below which a difference is taken for rounding."""

#: The relative error that a few dozen operations in double precision may leave.
ROUNDING = 1e-14
#: The same once a solve, a fit or the cancellation in a small cell has amplified it.
NOISE = 1e-9
