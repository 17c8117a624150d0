import os
import pickle
import subprocess
import sys
from pathlib import Path

import numba


def test_an_index_from_another_release_is_replaced(tmp_path):
    def convert():
        program = "from kfengine.kernels.intake.stamps import nanoseconds; print(nanoseconds(1.5, 1000))"
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=root).strip()

    root = Path(__file__).parents[2]
    assert convert() == b"1500"
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(pickle.dumps(numba.__version__) + b"ckfengine.gone\nType\n.")
    assert convert() == b"1500"
    assert b"kfengine.gone" not in index.read_bytes()


def test_what_a_server_does_needs_no_kernel_beyond_its_warm_up():
    program = """
import sys, numba, kfengine
from kfengine.startup import warm_up_batches

def loaded():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("kfengine.kernels.")]
    kernels = [k for m in modules for k in vars(m).values() if numba.extending.is_jitted(k)]
    return {(kernel.__name__, len(kernel.signatures)) for kernel in kernels if kernel.signatures}

warm_up_batches()
before = loaded()
model = {"type": "constant_velocity", "axes": ["x"], "noise_density": 1}
spec = {"model": model, "sensors": {"s": {"observes": ["x"], "std": 1}}}
spec["initial"] = {"time": 0, "state": [0, 0], "covariance": 1}
kfengine.analyze(spec, interval=1, steps=5)
kf = kfengine.Filter(spec)
kf.apply_all(kfengine.simulate(spec, interval=0.5, steps=100, seed=1)["events"])
kf.history(smooth=True), kf.health(), kf.fit(), kf.estimate(99)
print(sorted(loaded() - before))
"""
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=Path(__file__).parents[2]).strip()
        == b"[]"
    )
