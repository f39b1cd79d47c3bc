"""The compiled loops of the hybridised matrix. ``transport.py`` explains its tables.

Functions have the shape (species, polygons, n), and tables on faces (species, faces, points, n).
A group of species has some ``members``, of which those at the places ``moving`` have traces.
"""

import numpy as np

from ..backend.compiled import kernel
from ..backend.dense_blocks import Array
from ..backend.ragged import Indices


@kernel
def add_products(pairs: Indices, blocks: Array, w: Array, transposed: bool, sums: Array) -> None:
    """Add blocks (k, polygons, n, n), each with the species of its row and column, times w."""
    n = w.shape[2]
    for k in range(len(pairs)):
        row = pairs[k, 1] if transposed else pairs[k, 0]
        column = pairs[k, 0] if transposed else pairs[k, 1]
        for p in range(w.shape[1]):
            for i in range(n):
                value = 0.0
                if transposed:
                    for j in range(n):
                        value += blocks[k, p, j, i] * w[column, p, j]
                else:
                    for j in range(n):
                        value += blocks[k, p, i, j] * w[column, p, j]
                sums[row, p, i] += value


@kernel
def to_faces(species: Indices, table: Array, owners: Indices, w: Array, parts: Array) -> None:
    """Apply a table to some species, for parts of shape (faces, species, points)."""
    for f, p in enumerate(owners):
        for a, s in enumerate(species):
            for q in range(table.shape[2]):
                value = 0.0
                for i in range(table.shape[3]):
                    value += table[s, f, q, i] * w[s, p, i]
                parts[f, a, q] = value


@kernel
def from_faces(species: Indices, table: Array, owners: Indices, traces: Array, w: Array) -> None:
    """Subtract the transpose of ``to_faces``."""
    for f, p in enumerate(owners):
        for a, s in enumerate(species):
            for q in range(table.shape[2]):
                trace = traces[f, a, q]
                for i in range(table.shape[3]):
                    w[s, p, i] -= table[s, f, q, i] * trace


@kernel
def subtract_products(
    own: Array,
    moving: Indices,
    table: Array,
    owners: Indices,
    traces: Array,
    w: Array,
    transposed: bool,
    result: Array,
) -> None:
    """Subtract each polygon's own block times w, and what some traces add to its rows."""
    n = w.shape[2]
    for s in range(len(w)):
        for p in range(w.shape[1]):
            for i in range(n):
                value = 0.0
                if transposed:
                    for j in range(n):
                        value += own[s, p, j, i] * w[s, p, j]
                else:
                    for j in range(n):
                        value += own[s, p, i, j] * w[s, p, j]
                result[s, p, i] -= value
    from_faces(moving, table, owners, traces, result)


@kernel
def add_blocks(places: Indices, pairs: Indices, blocks: Array, matrices: Array) -> None:
    """Add blocks to the matrices of a group, given the place of each species in it, or −1."""
    n = blocks.shape[2]
    for k in range(len(pairs)):
        a = places[pairs[k, 0]]
        b = places[pairs[k, 1]]
        for p in range(len(matrices) if min(a, b) >= 0 else 0):
            for i in range(n):
                for j in range(n):
                    matrices[p, a * n + i, b * n + j] += blocks[k, p, i, j]


@kernel
def solve_locally(
    members: Indices, inverses: Array, load: Array, transposed: bool, w: Array
) -> None:
    """Apply the inverse of each polygon's matrix to the members of a load. w may be the load."""
    n = w.shape[2]
    size = inverses.shape[1]
    given = np.empty(size)
    for p in range(len(inverses)):
        for a, s in enumerate(members):
            for i in range(n):
                given[a * n + i] = load[s, p, i]
        for a, s in enumerate(members):
            for i in range(n):
                value = 0.0
                if transposed:
                    for j in range(size):
                        value += inverses[p, j, a * n + i] * given[j]
                else:
                    for j in range(size):
                        value += inverses[p, a * n + i, j] * given[j]
                w[s, p, i] = value


@kernel
def eliminate(
    members: Indices,
    species: Indices,
    inverses: Array,
    table: Array,
    owners: Indices,
    load: Array,
    shift: Array,
    transposed: bool,
    parts: Array,
) -> None:
    """What some species add to the traces, if each polygon is solved alone and any shift added."""
    alone = np.empty(load.shape)
    solve_locally(members, inverses, load, transposed, alone)
    for s in species:
        for p in range(shift.shape[1]):
            for i in range(shift.shape[2]):
                alone[s, p, i] += shift[s, p, i]
    to_faces(species, table, owners, alone, parts)


@kernel
def substitute(
    members: Indices,
    species: Indices,
    inverses: Array,
    table: Array,
    owners: Indices,
    traces: Array,
    transposed: bool,
    w: Array,
) -> None:
    """Turn the members of a load into the solution, given the traces of some species."""
    from_faces(species, table, owners, traces, w)
    solve_locally(members, inverses, w, transposed, w)


@kernel
def complement(
    members: Indices,
    moving: Indices,
    inverses: Array,
    pulls: Array,
    shares: Array,
    starts: Indices,
    faces: Indices,
    blocks: Array,
) -> None:
    """What the traces add to each other through each polygon, for each pair of its faces.

    The faces of polygon p are ``faces[starts[p]:starts[p + 1]]``. The column changes more slowly.
    """
    _, _, points, n = pulls.shape
    width = len(moving) * points
    responses = np.empty((width, len(moving), n))
    pair = 0
    for p in range(len(inverses)):
        for column in faces[starts[p] : starts[p + 1]]:
            for b, place in enumerate(moving):
                for q in range(points):
                    for a, row_place in enumerate(moving):
                        for i in range(n):
                            value = 0.0
                            for j in range(n):
                                entry = inverses[p, row_place * n + i, place * n + j]
                                value += entry * pulls[members[place], column, q, j]
                            responses[b * points + q, a, i] = value
            for row in faces[starts[p] : starts[p + 1]]:
                for a, place in enumerate(moving):
                    for q in range(points):
                        for k in range(width):
                            value = 0.0
                            for i in range(n):
                                value += shares[members[place], row, q, i] * responses[k, a, i]
                            blocks[pair, a * points + q, k] = value
                pair += 1
