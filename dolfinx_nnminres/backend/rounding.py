"""The levels below which a difference is taken for rounding."""

#: The relative error that a few operations in double precision may leave: its last digit.
LAST_DIGIT = 1e-15
#: The relative error that a few dozen operations may leave.
ROUNDING = 1e-14
#: That of thousands of operations, as in a computed position or at the end of a Krylov solve.
ACCUMULATED = 1e-12
#: The same once a solve, a fit or the cancellation in a small cell has amplified it.
NOISE = 1e-9
#: A positive number below the square of any physical size, to stand in for a zero divisor.
TINY = 1e-200
