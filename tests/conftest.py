import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import httpx
import pytest

import kfengine

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Compile once, here, so that the servers and examples start from the cache."""
    kfengine.warm_up()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """The base URL of a real server process, which must log no traceback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    url, log = f"http://127.0.0.1:{port}", tmp_path_factory.mktemp("server") / "log"
    command = [sys.executable, "-m", "service", "serve", "--memory", "--port", str(port)]
    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=ROOT, stdout=output, stderr=output) as process,
    ):
        try:
            deadline = time.monotonic() + 300
            while True:
                try:
                    httpx.get(url + "/readyz", trust_env=False).raise_for_status()
                    break
                except httpx.TransportError:
                    assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                    time.sleep(0.1)
            yield url
        finally:
            process.terminate()
    assert "Traceback" not in log.read_text(), log.read_text()


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("KFENGINE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("KFENGINE_TEST_DATA does not name the folder of public recordings")
    return Path(folder)
