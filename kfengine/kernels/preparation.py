"""Kernels for the work that is done once, when a system is built."""

import numpy as np

from kfengine.kernels.factors import ROUNDING, square_root, triangularize
from kfengine.kernels.jit import Floats, Ints, entry
from kfengine.kernels.tape import evaluate


@entry
def lower_factor(P: Floats) -> Floats:
    """A lower L with L Lᵀ = P, which may be singular."""
    n = len(P)
    root, L, scale = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    vector, index = np.zeros(n), np.empty(n, np.int64)
    for i in range(n):
        scale[i] = P[i, i]
    square_root(P.copy(), n, scale, ROUNDING, root, index, vector)
    triangularize(root, n, L, vector, index)
    return L


@entry
def evaluate_tape(code: Ints, constants: Floats, t: float) -> Floats:
    registers, clock = np.zeros(len(code)), np.zeros(1)
    clock[0] = t
    evaluate(code, constants, clock, registers)
    return registers
