"""Angles, for whole arrays."""

import numpy as np

from kfengine.kernels.jit import Floats


def wrapped(values: Floats, turns: Floats) -> Floats:
    """Each column within half of its turn. A turn of zero marks what is no angle."""
    turns = turns[: values.shape[1]]
    outside = (turns > 0) & (np.abs(values) > turns / 2)
    return np.where(outside, (values + turns / 2) % np.where(turns > 0, turns, 1) - turns / 2, values)
