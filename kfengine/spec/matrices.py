"""Checking the shapes and definiteness of a spec's matrices, whose entries may be expressions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfengine.errors import InvalidError
from kfengine.kernels.jit import Floats

# Relative to unit variances: wide enough for rounding, far too narrow for a mistake.
SLACK = 1e-10
# The same for a matrix that has been through single precision.
_SINGLE_SLACK = 5e-7


@dataclass
class Entries:
    """A matrix's numbers, and the expressions (row, column, text) that belong in place of its zeros.

    `squared` says that they give standard deviations.
    """

    name: str
    numbers: Floats
    expressions: list[tuple[int, int, str]] = field(default_factory=list)
    squared: bool = False


def read_matrix(value: Any, name: str, rows: int | None, columns: int | None, why: str) -> Entries:
    shape = len(value), len(value[0])
    wanted = rows or shape[0], columns or shape[1]
    if shape != wanted:
        raise InvalidError(
            f"{name} must be {wanted[0]}×{wanted[1]} ({why}) but is {shape[0]}×{shape[1]}.", name
        )
    texts = [
        (i, j, entry) for i, row in enumerate(value) for j, entry in enumerate(row) if isinstance(entry, str)
    ]
    numbers = [[0.0 if isinstance(entry, str) else entry for entry in row] for row in value]
    return Entries(name, np.array(numbers, float), texts)


def read_list(value: Any, name: str, size: int) -> list[Any]:
    """One entry for each of `size` components, from a list or from one entry for all."""
    if not isinstance(value, list):
        return [value] * size
    if len(value) != size:
        raise InvalidError(f"{name} takes one number or a list of {size} but got {len(value)}.", name)
    return value


def _diagonal(values: list[Any], name: str) -> Entries:
    texts = [(i, i, entry) for i, entry in enumerate(values) if isinstance(entry, str)]
    return Entries(name, np.diag([0.0 if isinstance(entry, str) else entry for entry in values]), texts)


def check_std(values: list[Any], name: str, positive: bool = True) -> list[Any]:
    for value in values:
        if not isinstance(value, str) and not (1e-150 if positive else 0) <= value <= 1e150:
            remedy = " For a nearly exact sensor give a small one." if value == 0 else ""
            wanted = "positive, from 1e-150" if positive else "from 0"
            raise InvalidError(f"{name} must be {wanted} to 1e150, but got {value:g}.{remedy}", name)
    return values


def read_std(value: Any, name: str, size: int, positive: bool = True) -> Entries:
    """The covariance of independent components with these standard deviations."""
    entries = _diagonal(check_std(read_list(value, name, size), name, positive), name)
    return Entries(name, entries.numbers**2, entries.expressions, squared=True)


def read_covariance(value: Any, name: str, size: int, definite: bool = False) -> Entries:
    """A number (times I), a diagonal or a matrix. Rows with expressions are checked as they are evaluated."""
    if isinstance(value, list) and isinstance(value[0], list):
        entries = read_matrix(value, name, size, size, "a row and a column for each component")
    else:
        entries = _diagonal(read_list(value, name, size), name)
    varying = {index for i, j, _ in entries.expressions for index in (i, j)}
    fixed = [i for i in range(size) if i not in varying]
    if not varying:
        entries.numbers = _unrounded(entries.numbers, definite)
    if fixed:
        check_covariance(entries.numbers[np.ix_(fixed, fixed)], name, definite)
    if not varying:
        entries.numbers = (entries.numbers + entries.numbers.T) / 2
    return entries


def _unrounded(matrix: Floats, definite: bool) -> Floats:
    """The nearest covariance, if the matrix misses being one only by single precision's rounding.

    The textbook's noise for constant velocity has rank one, so that any rounding may make it indefinite.
    """
    variances = matrix.diagonal()
    if len(matrix) == 1 or not (np.abs(matrix).max() <= 1e300 and (variances >= 0).all()):
        return matrix
    scale = np.outer(np.sqrt(variances), np.sqrt(variances))
    asymmetry = np.abs(matrix - matrix.T)
    if (asymmetry > _SINGLE_SLACK * scale).any() or (np.abs(matrix) > (1 + _SINGLE_SLACK) * scale).any():
        return matrix
    symmetric = (matrix + matrix.T) / 2
    values, vectors = np.linalg.eigh(symmetric / np.where(scale > 0, scale, 1))
    if not definite and -_SINGLE_SLACK * len(matrix) < values[0] < -SLACK:
        return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T * scale)
    return symmetric if (asymmetry > SLACK * scale).any() else matrix


def check_covariance(matrix: Floats, name: str, definite: bool) -> None:
    """Judge the matrix with each variance scaled to 1, so that units do not matter."""
    if np.abs(matrix).max() > 1e300:
        raise InvalidError(f"{name} has an entry past 1e300. Use larger units.", name)
    std = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.outer(std, std)
    if (np.abs(matrix - matrix.T) > SLACK * np.maximum(scale, np.abs(matrix))).any():
        raise InvalidError(f"{name} must be symmetric. Make each entry [i][j] equal to [j][i].", name)
    valid = (np.abs(matrix) <= (1 + SLACK) * scale).all()
    if valid:
        smallest = np.linalg.eigvalsh(matrix / np.where(scale > 0, scale, 1))[0]
        valid = smallest > 1e-14 if definite else smallest >= -SLACK
    if not valid:
        wanted, variances = ("definite", "positive") if definite else ("semidefinite", "zero or more")
        raise InvalidError(
            f"{name} must be positive {wanted}. Check that its variances are {variances} "
            "and that its correlations are possible.",
            name,
        )
