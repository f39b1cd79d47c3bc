"""Cutting cells, evaluating UFL at points, and feeding values back to DOLFINx.

Arrays over points end in the axes (P, Q): P groups of Q points, each group inside one cell.
An axis of length one broadcasts. A *jet* is a value followed by its tdim derivatives.
"""
