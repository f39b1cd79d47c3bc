"""Follow paths through the cells by Taylor's method, in a compiled kernel.

A ``Translation`` turns the data into a ``Program`` of scalar operations. The kernel runs it on
power series, which gives a path, its decay and every switch of the data as polynomials in time.
``kernel.py`` has the loop, and ``interpreter.py``, ``series.py`` and ``crossing.py`` its parts.
"""
