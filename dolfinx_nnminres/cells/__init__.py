"""The cells of a mesh: their geometry, polynomials on them, and points in them.

Arrays over points end in the axes (P, Q): P groups of Q points, each group inside one cell.
An axis of length one broadcasts. A *jet* is a value followed by its tdim derivatives.
"""
