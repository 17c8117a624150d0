import os
from pathlib import Path

import pytest
from serving import Server

import kfengine


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Compile once, here, so that the servers and examples start from the cache."""
    kfengine.warm_up()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """The base URL of a real server process on SQLite."""
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running.url


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("KFENGINE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("KFENGINE_TEST_DATA does not name the folder of public recordings")
    return Path(folder)
