"""Kernels for the work that is done once, when a system is built."""

import numpy as np

from kfengine.kernels.factors import ROUNDING, square_root, triangularize
from kfengine.kernels.jit import Floats, Ints, entry
from kfengine.kernels.tape import evaluate


@entry
def upper_factor(P: Floats) -> Floats:
    """An upper U with UᵀU = P, which may be singular."""
    n = len(P)
    root, U, scale = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    vector, index = np.zeros(n), np.empty(n, np.int64)
    for i in range(n):
        scale[i] = P[i, i]
    square_root(P.copy(), n, scale, ROUNDING, root, index, vector)
    triangularize(root, n, U, vector, index)
    return U


@entry
def evaluate_tape(code: Ints, constants: Floats, variables: Floats) -> Floats:
    """The registers (count, k) for each row of `variables`."""
    registers = np.zeros((len(variables), len(code)))
    for i in range(len(variables)):
        evaluate(code, constants, variables[i], registers[i])
    return registers
