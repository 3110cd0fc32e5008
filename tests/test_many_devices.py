"""Several CPU devices, and two processes on loopback. Each needs an interpreter of its own."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxinv import io
from jaxinv.core import batching, lattice
from tests.cli.test_impedance import FAST, SAMPLES, TRACES, write
from tests.oracles import goupillaud, seismic

R = np.random.default_rng(0).uniform(-0.2, 0.2, (22, 20))
RESPONSES = np.array([goupillaud.response(r) for r in R])

MAP = """
import os, sys
import jax, numpy as np
from jaxinv.core import batching, lattice
from jaxinv.core.batching._store import Store

address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 3)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
assert (jax.local_device_count(), jax.device_count()) == (3, 6)
responses = np.load("responses.npy")
np.save(f"mapped{rank}.npy", batching.map(lattice.strip, responses, chunk=5).value)

mesh = jax.make_mesh((3,), ("rows",), devices=jax.local_devices())
sharded = jax.device_put(responses[:6], jax.NamedSharding(mesh, jax.P("rows")))
np.save(f"sharded{rank}.npy", lattice.strip(sharded).value)

save = Store.save
Store.save = lambda store, index, output: os._exit(9) if index == 3 else save(store, index, output)
try:
    batching.map(lattice.strip, responses, chunk=5, folder="kept")
except ConnectionError as error:
    print(error, flush=True)
    os._exit(1)
"""

COMMAND = """
import os, sys
from jaxinv.cli import main
from jaxinv.cli._impedance_job import Job

address, rank, fatal, *words = sys.argv[1:]
compute = Job.compute
Job.compute = lambda job, span, *rest: (
    os._exit(9) if span.start == int(fatal) else compute(job, span, *rest)
)
sys.argv[1:] = [*words, "--coordinator", address, "--processes", "2", "--process", rank]
main()
"""


def run_two(script, folder, *words):
    """The exit code and the output of each of two processes."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    environment = os.environ | {
        "JAX_ENABLE_X64": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "XDG_CACHE_HOME": str(folder),
    }
    options = {"cwd": folder, "env": environment, "text": True, "stderr": subprocess.STDOUT}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, address, rank, *map(str, words)],
            stdout=subprocess.PIPE,
            **options,
        )
        for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    return [process.returncode for process in processes], outputs


def test_map_on_two_processes_of_three_devices(tmp_path):
    np.save(tmp_path / "responses.npy", RESPONSES)
    codes, outputs = run_two(MAP, tmp_path)
    assert codes == [1, 9], outputs
    for rank in "01":
        np.testing.assert_allclose(np.load(tmp_path / f"mapped{rank}.npy"), R, atol=1e-13)
        np.testing.assert_allclose(np.load(tmp_path / f"sharded{rank}.npy"), R[:6], atol=1e-13)

    assert "Another process stopped" in outputs[0]
    assert sorted(path.stem[-1] for path in (tmp_path / "kept").glob("*.npz")) == ["0", "1", "2"]
    finished = batching.map(lattice.strip, RESPONSES, chunk=5, folder=tmp_path / "kept")
    np.testing.assert_allclose(finished.value, R, atol=1e-13)


def test_impedance_on_two_processes_survives_the_death_of_one(tmp_path, jaxinv):
    rng = np.random.default_rng(0)
    logs = [seismic.rough_log(rng, SAMPLES) for _ in range(TRACES)]
    line = write(tmp_path / "in.sgy", np.stack([seismic.trace(x, multiples=False) for x in logs]))
    words = ("impedance", line, *FAST, "-o")

    codes, outputs = run_two(COMMAND, tmp_path, 4, *words, "two.sgy")
    assert codes == [1, 9], outputs
    assert "Error: Another process stopped" in outputs[0]
    assert not (tmp_path / "two.sgy").exists()

    codes, outputs = run_two(COMMAND, tmp_path, -1, *words, "two.sgy")
    assert codes == [0, 0], outputs
    assert "Resuming: 4 of 10" in outputs[0]
    assert jaxinv(*words, tmp_path / "one.sgy").exit_code == 0
    one, two = (io.read_segy(tmp_path / name).traces for name in ("one.sgy", "two.sgy"))
    np.testing.assert_allclose(two, one, rtol=1e-6)


@pytest.mark.parametrize(
    "cases",
    [
        "kernel closure",
        pytest.param("eager arguments hidden operator problem traces", marks=pytest.mark.slow),
    ],
)
def test_values_and_gradients_on_an_explicit_mesh_and_under_shard_map(cases):
    command = [sys.executable, "-m", "tests.meshes", *cases.split()]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=500)
