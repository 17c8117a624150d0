import os
import pickle
import subprocess
import sys
from pathlib import Path

import numba


def test_an_index_from_another_release_is_replaced(tmp_path):
    def convert():
        program = "from kfengine.kernels.stamps import nanoseconds; print(nanoseconds(1.5, 1000))"
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=root).strip()

    root = Path(__file__).parents[2]
    assert convert() == b"1500"
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__) + b"ckfengine.gone\nType\n.")
    assert convert() == b"1500"
    assert b"kfengine.gone" not in index.read_bytes()
