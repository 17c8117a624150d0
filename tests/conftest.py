import os
from pathlib import Path

import pytest
from brokers import Cluster
from serving import Server, until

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
def cluster(tmp_path_factory):
    """Three NATS nodes that no test harms."""
    with Cluster(tmp_path_factory.mktemp("nats")) as running:
        yield running


@pytest.fixture(scope="session")
def replicas(cluster, tmp_path_factory):
    """The base URLs of two servers on that cluster."""
    folder = tmp_path_factory.mktemp("replicas")
    with (
        Server(folder, "--nats", cluster.urls).launch() as one,
        Server(folder, "--nats", cluster.urls).launch() as two,
    ):
        until(lambda: one.answers() and two.answers())
        yield one.url, two.url


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("KFENGINE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("KFENGINE_TEST_DATA does not name the folder of public recordings")
    return Path(folder)
