"""Two linear reductions: the truncated SVD of a sparse matrix, and linear discriminants.

Each runs once, on the host, where LAPACK has float64.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse

NEGLIGIBLE = 1e-9  # A variance this far below the largest is rounding.
LEAST_WITHIN = 1e-2  # Of a discriminant's variance, the share taken to lie within the classes.
POWER_STEPS = 6


def left_singular_vectors(
    matrix: sparse.csr_array, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "rows count"]:
    """The first `count` left singular vectors, or as many as the matrix has rank.

    By subspace iteration (Halko, Martinsson and Tropp, 2011), which is exact for a narrow matrix.
    Unlike ARPACK it works in blocks, and minds neither repeated nor zero singular values.
    """
    rows, columns = matrix.shape
    basis = matrix @ rng.standard_normal((columns, min(count + count // 2 + 10, rows, columns)))
    for _ in range(POWER_STEPS if basis.shape[1] < min(rows, columns) else 0):
        basis = matrix @ (matrix.T @ _orthonormal(basis))
    basis = np.linalg.qr(basis)[0]
    projected = matrix.T @ basis
    return basis @ _principal_axes(projected.T @ projected)[1][:, :count]


def discriminants(
    between: Float[np.ndarray, "size size"], total: Float[np.ndarray, "size size"], count: int
) -> Float[np.ndarray, "size count"]:
    """The top solutions of `between @ b = lambda * within @ b`, with `b @ within @ b = 1`.

    `within` is `total - between`, and may be singular. Directions in which the data do not vary
    are dropped, so there may be fewer than `count`.
    """
    variances, axes = _principal_axes(total)
    whitening = axes / np.sqrt(variances)
    shares, turns = np.linalg.eigh(whitening.T @ between @ whitening)
    scaled = whitening @ turns / np.sqrt(np.maximum(1 - shares, LEAST_WITHIN))
    return scaled[:, ::-1][:, :count]


def _principal_axes(scatter: Float[np.ndarray, "size size"]) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues that are not negligible, largest first, and their vectors."""
    values, vectors = np.linalg.eigh(scatter)
    keep = np.flatnonzero(values > NEGLIGIBLE * values.max(initial=NEGLIGIBLE))[::-1]
    return values[keep], vectors[:, keep]


def _orthonormal(basis: Float[np.ndarray, "rows size"]) -> Float[np.ndarray, "rows size"]:
    """A nearly orthonormal basis, which keeps the iteration stable and costs less than QR."""
    values, vectors = np.linalg.eigh(basis.T @ basis)
    return basis @ (vectors / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=1))))
