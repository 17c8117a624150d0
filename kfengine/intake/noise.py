"""A reading's own noise, where some of it is for a component that is missing or is marked as unknown."""

import math
from numbers import Real
from typing import Any

import numpy as np

# Drivers mark an unused component with the largest double, or with infinity. No valid noise is as large as
# these.
_UNKNOWN = {"std": 1e150, "covariance": 1e300}


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_listed(item) for item in value] if isinstance(value, list | tuple) else value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_unusable(value: Any, key: str) -> bool:
    """Whether it is a number or null, and yet no std or variance."""
    least = 1e-150 if key == "std" else math.ulp(0)
    return value is None or (_is_number(value) and not least <= value <= _UNKNOWN[key])


def without_unused_noise(event: dict[str, Any], size: int, is_fix: bool) -> dict[str, Any]:
    """The event with unknown components as missing, and with 1 for a missing one's noise if that is unusable.

    Whatever has the wrong shape is left as it is, for validation to explain.
    """
    key = "std" if event.get("std") is not None else "covariance"
    value, noise = _listed(event.get("value")), _listed(event.get(key))
    values = list(value) if isinstance(value, list) else [value] * (size if value is None else 1)
    rows = noise if isinstance(noise, list) else [noise] * size
    is_matrix = key == "covariance" and all(isinstance(row, list) and len(row) == size for row in rows)
    if noise is None or "value" not in event or len(values) != size or len(rows) != size:
        return event
    levels = [row[i] if is_matrix else row for i, row in enumerate(rows)]
    unknown = {i for i, level in enumerate(levels) if _is_number(level) and level > _UNKNOWN[key]}
    if is_fix and unknown & {0, 1}:
        unknown |= {0, 1}
    for i in unknown:
        values[i] = None if _is_number(values[i]) else values[i]
    changed = bool(unknown)
    for i in range(size):
        if values[i] is not None:
            continue
        has_gaps = is_matrix and not all(
            _is_number(x) and abs(x) < math.inf for k in range(size) for x in (rows[i][k], rows[k][i])
        )
        if has_gaps or _is_unusable(levels[i], key):
            changed = True
            if is_matrix:
                for k in range(size):
                    rows[i][k] = rows[k][i] = float(i == k)
            else:
                rows[i] = 1.0
    return event | {"value": values, key: rows} if changed else event
