"""Refusing an oversized document at a glance, before the time is spent to validate each of its entries."""

from typing import Any

from kfengine.errors import InvalidError
from kfengine.limits import Limits
from kfengine.spec.schema import Spec

_MOST_KEYS, _DEEPEST = 4096, 6


def check_sizes(document: Any, limits: Limits, path: tuple[str, ...] = ()) -> None:
    """The exact sizes are checked later."""
    if not isinstance(document, dict | list) or len(path) > _DEEPEST:
        return
    if isinstance(document, list):
        limit = max(limits.states, limits.components)
    else:
        limit = limits.sensors if path == ("sensors",) else max(_MOST_KEYS, limits.states)
    if len(document) > limit:
        field = ".".join(part for part in path if part) or None
        raise InvalidError(
            f"{field or 'The document'} has {len(document)} entries, past the limit of {limit}. Use fewer.",
            field,
        )
    if isinstance(document, dict):
        for key, value in document.items():
            check_sizes(value, limits, (*path, str(key)[:128]))
    elif path[-1:] != ("",):
        for row in document:
            check_sizes(row, limits, (*path, ""))


def parse_within(spec: Any, limits: Limits) -> Spec:
    check_sizes(spec, limits)
    return Spec.parse(spec)
