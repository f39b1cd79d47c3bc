"""Follow paths through the cells by Taylor's method, in a compiled kernel.

``translate`` turns the data into a ``Program`` of scalar operations. The kernel runs it on power
series, which gives a path, its decay and every switch of the data as polynomials in time.
"""
