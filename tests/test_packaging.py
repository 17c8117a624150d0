"""What an installation holds, and which versions it asks for."""

import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parent.parent
# Each folder of the repository, and the name that it is installed under.
PACKAGES = {"kfengine": "kfengine", "service": "kfengine_service"}
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PINS = dict(re.findall(r"^([\w-]+)==(.+)$", (ROOT / "constraints.txt").read_text("utf-8"), re.MULTILINE))


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Nothing here filters, so nothing waits for the kernels."""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of what the image is built from, since a build leaves files in its source."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    return folder


@pytest.fixture(scope="module")
def installed(source, tmp_path_factory):
    """A folder with the wheel unpacked in it."""
    folder = tmp_path_factory.mktemp("wheel")
    build = "import sys, setuptools.build_meta as backend; backend.build_wheel(sys.argv[1])"
    python("-c", build, folder, cwd=source)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "installed")
    return folder / "installed"


def python(*arguments, cwd):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder).as_posix() for path in found}


def test_wheel_claims_only_our_own_names(installed):
    names = {path.name for path in installed.iterdir() if path.suffix != ".dist-info"}
    assert names == {"kfengine", "kfengine_service"}


@pytest.mark.parametrize(("folder", "package"), PACKAGES.items())
def test_wheel_holds_every_file_of_the_source(folder, package, source, installed):
    assert files(installed / package) == files(source / folder)
    assert "py.typed" in files(installed / package)


def test_wheel_has_a_command_that_needs_no_package_named_service(installed):
    script = """
import sys
from importlib.metadata import distributions
sys.modules["service"] = None
(ours,) = distributions(path=["."])
command = ours.entry_points["kfengine"].load()
import kfengine_service.server
command()
"""
    assert "Kalman filtering as a service" in python("-c", script, "--help", cwd=installed)


def test_each_lower_bound_is_the_release_series_that_is_tested():
    project = PYPROJECT["project"]
    stated = PYPROJECT["build-system"]["requires"] + project["dependencies"]
    for extra, requirements in project["optional-dependencies"].items():
        if extra not in ("all", "bench", "dev"):
            stated += requirements
    for requirement in map(Requirement, stated):
        pin = Version(PINS[requirement.name])
        bounds = [bound.version for bound in requirement.specifier if bound.operator == ">="]
        assert bounds == [f"{pin.major}.{pin.minor}"], f"{requirement} is tested with {pin}"


@pytest.mark.parametrize("name", ["numba", "llvmlite"])
def test_compiler_is_held_to_the_release_series_that_is_tested(name):
    requirements = map(Requirement, PYPROJECT["project"]["dependencies"])
    (allowed,) = (requirement.specifier for requirement in requirements if requirement.name == name)
    pin = Version(PINS[name])
    assert pin in allowed
    assert f"{pin.major}.{pin.minor + 1}" not in allowed
