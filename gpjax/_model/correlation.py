"""The correlation matrix of the backgrounds: its checks, and the correction of rounding."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpjax._model import checks
from gpjax._model.description import check_size
from gpjax._notices import warn
from gpjax._numerics.arrays import AnyArray, constant, dot, in_float64, namespace

# Published matrices are rounded to two or three digits, which can push an eigenvalue this low.
_LEAST_EIGENVALUE = -0.01
# An entry may miss 1, or its mirror image, by the last digit printed.
_ROUNDED = 1.001e-3
# A singular matrix held in float32 has eigenvalues about this far under zero.
_NOISE = 1e-6


@dataclass(eq=False)
class RoundedCorrelation(UserWarning):
    """A correlation matrix has an `eigenvalue` a little under zero."""

    eigenvalue: float

    def __str__(self) -> str:
        return (
            f"correlation has an eigenvalue of {self.eigenvalue:.3g}, probably from rounding;"
            " it was raised to zero"
        )


def checked(value: checks.Numbers, prior: str, size: int) -> AnyArray:
    """The user's matrix as an array, corrected if its values are known."""
    if prior not in ("truncated_normal", "lognormal"):
        raise ValueError(
            f'prior="{prior}" cannot take a correlation; use "truncated_normal" or "lognormal"'
        )
    check_size(size)
    matrix = checks.array("correlation", value)
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation has shape {matrix.shape}; give a matrix of shape {(size, size)},"
            " with a row and a column for each channel"
        )
    seen = checks.known(matrix)
    if seen is None:
        return matrix
    for mask, hint in _wrong_entries(seen):
        if mask.any():
            i, j = np.argwhere(mask)[0]
            raise ValueError(f"correlation[{i}, {j}] is {seen[i, j]:.12g}: {hint}")
    least = _least_eigenvalue(seen)
    if least < _LEAST_EIGENVALUE:
        raise ValueError(
            f"correlation has an eigenvalue of {least:.3g}, so it is not positive semi-definite;"
            f" rounding explains one only down to {_LEAST_EIGENVALUE}"
        )
    if least < -_NOISE:
        warn(RoundedCorrelation(float(least)))
    if checks.traced(matrix):
        return matrix
    return np.broadcast_to(nearest_valid(matrix) if least < -_NOISE else matrix, matrix.shape)


def faults(matrix: AnyArray) -> Iterator[checks.Fault]:
    """The same checks as one verdict, for a matrix that is traced or was swapped in later."""
    matrix = constant(in_float64(matrix))
    xp = namespace(matrix)
    wrong = xp.stack([mask.any() for mask, _ in _wrong_entries(matrix)]).any()
    least = _least_eigenvalue(xp.where(wrong, 0.0, matrix))
    hint = "it must be symmetric and positive semi-definite, with ones on its diagonal"
    yield checks.Fault("correlation", least, wrong | (least < _LEAST_EIGENVALUE), hint, False)


def nearest_valid(matrix: AnyArray) -> AnyArray:
    """Symmetric, with its negative eigenvalues raised to zero and its diagonal put back to one."""
    xp = namespace(matrix)
    matrix = (matrix + matrix.T) / 2
    # Eigenvectors have no derivative where eigenvalues meet, as the identity's do.
    values, vectors = xp.linalg.eigh(constant(matrix))
    matrix = matrix - dot(vectors * xp.minimum(values, 0.0)[None, :], vectors.T)
    scale = xp.sqrt(xp.sum(matrix * np.eye(len(matrix)), axis=1))
    return matrix / (scale[:, None] * scale[None, :])


def joined(matrices: Sequence[AnyArray | None], sizes: Sequence[int]) -> AnyArray | None:
    """The matrix of independent parts, each of which has its own or None."""
    if all(matrix is None for matrix in matrices):
        return None
    check_size(sum(sizes))
    xp, ends = namespace(matrices), np.cumsum(sizes)
    rows = [
        xp.pad(np.eye(size) if matrix is None else matrix, ((0, 0), (end - size, ends[-1] - end)))
        for matrix, size, end in zip(matrices, sizes, ends, strict=True)
    ]
    return xp.concatenate(rows)


def _least_eigenvalue(matrix: AnyArray) -> AnyArray:
    return namespace(matrix).linalg.eigvalsh((matrix + matrix.T) / 2)[0]


def _wrong_entries(matrix: AnyArray) -> Iterator[tuple[AnyArray, str]]:
    xp, diagonal = namespace(matrix), np.eye(len(matrix), dtype=bool)
    yield ~(xp.abs(matrix) < np.inf), "it must be finite"
    yield (
        diagonal & (xp.abs(matrix - 1) > _ROUNDED),
        "the diagonal must be 1; divide a covariance matrix by the two channels' errors",
    )
    yield xp.abs(matrix) > 1 + _ROUNDED, "a correlation lies between -1 and 1"
    yield xp.abs(matrix - matrix.T) > _ROUNDED, "the matrix must be symmetric"
