"""The step in which a series of values is given, such as a tenth of a degree."""

import math

import numpy as np

from kfengine.kernels.jit import Floats

# The latest values say as much as all of them would.
_MOST_VALUES = 2000
# The share of values that must be on a grid. The rest may be glitches, or filled in by a logger.
_ON_GRID = 0.9


def resolution(values: Floats) -> float:
    """For values in time order, none of them missing. Zero if they never change.

    Values with no coarser step still have that of the doubles that hold them.
    """
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))[-_MOST_VALUES:]
    if len(starts) < 2:
        return 0.0
    distinct, counts = np.unique(values[starts[0] :], return_counts=True)
    changes = np.diff(values[starts])
    written = max(_decimal_step(distinct), _binary_step(distinct))
    if len(distinct) == 2:
        return max(written, _flicker(distinct, changes))
    if (counts > 1).mean() >= 0.5:
        return max(written, _grid_step(np.abs(changes), len(distinct), written, blur=0.01))
    # A steady ramp also moves in equal steps. Unlike a rounded value, it neither lingers nor turns back.
    if 0.1 < (changes > 0).mean() < 0.9:
        return max(written, _grid_step(np.abs(changes), len(distinct), written=0.0, blur=1e-6))
    return written


def _decimal_step(distinct: Floats) -> float:
    """The last decimal place that the values use, or zero if they use more than 12 digits."""
    some = distinct[:: len(distinct) // 50 + 1]
    size = float(np.median(np.abs(some)))
    if not 1e-280 < size < 1e12:
        return 0.0
    magnitude = math.floor(math.log10(size))
    steps = 10.0 ** np.arange(min(magnitude + 1, 0), magnitude - 12, -1)
    multiples = some / steps[:, None]
    whole = np.abs(multiples - np.rint(multiples)) <= 1e-14 * np.abs(multiples)
    fitting = steps[whole.mean(axis=1) >= _ON_GRID]
    return float(fitting[0]) if len(fitting) else 0.0


def _binary_step(distinct: Floats) -> float:
    """The gap between neighbouring floats of the values' usual size, in float32 if that holds them all."""
    size = np.median(np.abs(distinct))
    with np.errstate(over="ignore"):
        single = (distinct.astype(np.float32) == distinct).all()
    return float(np.spacing(np.float32(size) if single else size))


def _flicker(pair: Floats, changes: Floats) -> float:
    """Two values are one step apart if they are close and take turns. Off and on, 0 and 1500, are not."""
    gap = float(pair[1] - pair[0])
    return gap if len(changes) >= 4 and gap < 0.1 * np.abs(pair).min() else 0.0


def _grid_step(sizes: Floats, distinct: int, written: float, blur: float) -> float:
    """The largest step of which the sizes are whole multiples, or zero.

    A size may miss by `blur` steps, or by the `written` step: whole degrees Fahrenheit, written as Celsius
    with one decimal, are 0.5 or 0.6 apart.
    """
    ordered = np.sort(sizes)
    for guess in sorted({ordered[0], ordered[len(sizes) // 10], ordered[len(sizes) // 2]}, reverse=True):
        step = _refined(float(guess), ordered)
        multiples = np.maximum(np.rint(ordered / step), 1)
        misses = np.sort(np.abs(ordered / step - multiples))
        miss = misses[math.ceil(_ON_GRID * len(misses)) - 1]
        # A few values are near some grid or other by luck.
        luck = min(2 * miss, 1.0) ** (distinct - 2)
        if miss <= min(max(blur, written / step), 0.2) and luck < 0.01:
            return step
    return 0.0


def _refined(step: float, ordered: Floats) -> float:
    """Average over ever larger multiples, since each is counted rightly only once the step is near enough."""
    for reach in (1.3, 4.3, 16.3, 64.3):
        near = ordered[: ordered.searchsorted(reach * step, "right")]
        multiples = np.rint(near / step)
        misses = np.abs(near / step - multiples)
        close = (multiples > 0) & (misses <= 0.25)
        if close.any():
            step = float(near[close].sum() / multiples[close].sum())
    # If most sizes agree exactly, the others are off the grid and must not bend it.
    near = ordered[(ordered > 0.75 * step) & (ordered < 1.25 * step)]
    if len(near) and np.isclose(near, near[len(near) // 2], rtol=1e-9, atol=0).mean() > 0.97:
        return float(near[len(near) // 2])
    return step
