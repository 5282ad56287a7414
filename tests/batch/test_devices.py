"""Several devices and several processes. Each needs a Python of its own."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira

PROBLEM = """
import sys, numpy as np, tira_jax as tira
system = tira.ContinuousSystem(lambda t, x, p: p - x)
grid = tira.Grid(tira.Interval([0], [1]), 6000)
"""


def start(script, *args):
    environment = {**os.environ, "PYTHONPATH": str(Path(tira.__file__).parents[1])}
    return subprocess.Popen([sys.executable, "-c", script, *map(str, args)], env=environment)


def finish(*processes):
    try:
        assert [process.wait(180) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def assert_decayed(out):
    assert_allclose(
        tira.load_sweep(out).box.upper[:, 0], np.arange(1, 6001) / 6000 / np.e, rtol=1e-5
    )


@pytest.mark.slow
def test_all_local_devices_are_used(tmp_path):
    script = f"""
import jax; jax.config.update("jax_num_cpu_devices", 4)
{PROBLEM}
upper = tira.reach(system, grid, [0], t1=1).box.upper
assert len(upper.sharding.device_set) == 4 and not upper.is_fully_replicated
again = tira.reach(system, upper[:1001], upper[:1001], t1=1).box.upper
np.testing.assert_allclose(again, upper[:1001], rtol=1e-5)
tira.sweep(system, grid, [0], t1=1, out=sys.argv[1])
"""
    finish(start(script, tmp_path))
    assert_decayed(tmp_path)


@pytest.mark.slow
def test_under_the_callers_own_mesh():
    script = f"""
import jax, pytest; jax.config.update("jax_num_cpu_devices", 2)
{PROBLEM}
mesh, split = jax.make_mesh((2,), ("mine",)), jax.P("mine")
def upper(x):
    return tira.reach(system, x, [0], t1=1, method=tira.Embedding()).box.upper
def slopes(check):
    own = jax.grad(lambda x: upper(x).sum())
    return jax.jit(jax.shard_map(own, in_specs=split, out_specs=split, check_vma=check))(x)
with jax.set_mesh(mesh):
    x = jax.device_put(np.arange(1.0, 201)[:, None], split)
    np.testing.assert_allclose(upper(x) / x, 1 / np.e, rtol=1e-5)
    np.testing.assert_allclose(slopes(False), 1 / np.e, rtol=1e-5)
    with pytest.raises(ValueError, match="check_vma=False"):
        slopes(True)
"""
    finish(start(script))


@pytest.mark.slow
def test_two_processes_share_a_sweep(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = f"""
import sys, jax
jax.distributed.initialize("{address}", 2, int(sys.argv[2]), coordinator_bind_address="{address}")
{PROBLEM}
from tira_jax.jobs.sweep.store import Store
written, write = [], Store.write
Store.write = lambda self, k, arrays: (written.append(k), write(self, k, arrays))
assert tira.sweep(system, grid, [0], t1=1, out=sys.argv[1], chunk=1000).ok.all()
assert written == list(range(jax.process_index(), 6, 2))
"""
    finish(start(script, tmp_path, 0), start(script, tmp_path, 1))
    assert_decayed(tmp_path)
