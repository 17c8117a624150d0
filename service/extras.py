"""Parts that need a package which is not installed by default."""

import shlex
import sys
from importlib.util import find_spec

from kfengine import UnsupportedError


def require(module: str, extra: str, what: str) -> None:
    if find_spec(module) is not None:
        return
    # Where kfengine is installed, pip keeps it and adds the extra. A checkout may not be installed.
    wanted = f"'kfengine[{extra}]'" if __package__ == "kfengine_service" else f"-e '.[{extra}]'"
    # A bare `pip` would belong to another Python, unless the venv happens to be activated.
    python = shlex.quote(sys.executable)
    raise UnsupportedError(
        f"{what} needs the {extra} extra. To add it, run: {python} -m pip install {wanted}"
    )
