"""Parts that need a package which is not installed by default."""

from importlib.util import find_spec

from kfengine import UnsupportedError


def require(module: str, extra: str, what: str) -> None:
    if find_spec(module) is None:
        raise UnsupportedError(
            f"{what} needs the {extra} extra. In kfengine's checkout, run: pip install '.[{extra}]'"
        )
