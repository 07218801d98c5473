"""Small least-squares problems, for encoders. No BLAS: its threads would fight with ours."""

import numpy as np
from numpy.typing import NDArray

from ecgarchive.dsp.jit import estimator

Matrix = NDArray[np.float64]


@estimator
def add_products(columns: NDArray[np.float32], n_rows: int, gram: Matrix) -> None:
    """Add the products of every two of `columns` (an even number), over their first `n_rows`."""
    for i in range(0, len(columns), 2):
        for j in range(0, i + 1, 2):
            a, b, c, d = columns[i], columns[i + 1], columns[j], columns[j + 1]
            ac = ad = bc = bd = np.float32(0)
            for row in range(n_rows):
                ac += a[row] * c[row]
                ad += a[row] * d[row]
                bc += b[row] * c[row]
                bd += b[row] * d[row]
            for first, second, total in (
                (i, j, ac),
                (i, j + 1, ad),
                (i + 1, j, bc),
                (i + 1, j + 1, bd),
            ):
                if second <= first:
                    gram[second, first] = gram[first, second] = gram[first, second] + total


@estimator
def factorise(gram: Matrix, ridge: float) -> Matrix:
    """The upper triangle R with RᵀR = gram + ridge·I.

    With the target as the last column, R[:, -1] is what each regressor in turn explains of it.
    """
    n = len(gram)
    factor = np.zeros((n, n))
    for i in range(n):
        row = factor[i]
        for j in range(i, n):
            row[j] = gram[i, j]
        floor = ridge + 1e-6 * gram[i, i] + 1e-12  # the products were summed in single precision
        for k in range(i):
            above, scale = factor[k, i:], factor[k, i]
            for j in range(n - i):
                row[i + j] -= scale * above[j]
        row[i] = np.sqrt(max(row[i], 0) + floor)
        for j in range(i + 1, n):
            row[j] /= row[i]
    return factor


@estimator
def solve(gram: Matrix, ridge: float) -> NDArray[np.float64]:
    """The weights that best give the last column from the others."""
    factor, n = factorise(gram, ridge), len(gram) - 1
    weights = np.zeros(n)
    for i in range(n - 1, -1, -1):
        total = factor[i, n]
        for j in range(i + 1, n):
            total -= factor[i, j] * weights[j]
        weights[i] = total / factor[i, i] if abs(total) < 1e12 * factor[i, i] else 0.0
    return weights
