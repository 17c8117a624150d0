"""How much `make run` installs, going by the metadata of what is installed here."""

import tomllib
from collections.abc import Iterator
from importlib.metadata import Distribution, distribution

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from benchmarks.comparison import Figure, at_most
from benchmarks.processes import ROOT


def needed(requirements: list[str]) -> dict[str, Distribution]:
    """The packages that these requirements bring on this platform, directly or through one another."""
    packages: dict[str, Distribution] = {}
    followed: set[tuple[str, str]] = set()
    # Each requirement, with the extra that was asked of the package that states it.
    waiting = [(text, "") for text in requirements]
    while waiting:
        text, asked = waiting.pop()
        requirement = Requirement(text)
        if requirement.marker and not requirement.marker.evaluate({"extra": asked}):
            continue
        name = canonicalize_name(requirement.name)
        packages[name] = distribution(name)
        for extra in ("", *requirement.extras):
            if (name, extra) not in followed:
                followed.add((name, extra))
                waiting += [(text, extra) for text in packages[name].requires or []]
    return packages


def _megabytes(package: Distribution) -> float:
    """Without bytecode, which has no size in the metadata."""
    return sum(file.size or 0 for file in package.files or []) / 1e6


def measure(scale: float, rounds: int) -> Iterator[Figure]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    sizes = {name: _megabytes(package) for name, package in needed(project["dependencies"]).items()}
    largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:3]
    detail = ", ".join(f"{name} {sizes[name]:.0f}" for name in largest)
    yield at_most("`make run`'s dependencies: size without bytecode", sum(sizes.values()), 475, " MB", detail)
    yield at_most("`make run`'s dependencies: packages", len(sizes), 45, "")
