"""Time the lattice beside a compiled O(n²) loop, SciPy's Levinson recursion and batched NumPy."""

import ctypes
import dataclasses
import functools
import math
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numba
import numpy as np
import scipy.linalg

from experiments._harness import print_table, run, timed
from jaxinv.core import lattice

_LEAF = 64  # samples: `kLeaf` of the kernel
_FIRST_CALL = """
import time, jax, numpy
from jaxinv.core import lattice
jax.config.update("jax_enable_x64", True)
response = jax.device_put(numpy.full((1024, 1024), 1e-4))
began = time.perf_counter()
jax.block_until_ready(lattice.strip(response))
print(time.perf_counter() - began)
"""


@dataclasses.dataclass
class Config:
    shapes: list[list[int]]  # traces and samples
    lengths: list[int]  # of one trace, for the growth of the cost
    strength: float  # the norm of each trace's coefficients
    slow_peer_traces: int  # SciPy and NumPy are timed on this many traces, and scaled
    memory_samples: int
    repeats: int
    seed: int


@numba.njit(fastmath=True)
def strip_one(response: np.ndarray, r: np.ndarray) -> None:
    down, up = np.zeros_like(response), response.copy()
    down[0] = 1
    for depth in range(len(r)):
        rest = up[depth:]
        r[depth] = ratio = rest[0] / down[0]
        for time in range(len(rest)):
            down[time], rest[time] = (
                down[time] - ratio * rest[time],
                rest[time] - ratio * down[time],
            )


@numba.njit(parallel=True)
def strip_compiled(responses: np.ndarray) -> np.ndarray:
    r = np.empty_like(responses)
    for row in numba.prange(len(r)):
        strip_one(responses[row], r[row])
    return r


def strip_numpy(responses: np.ndarray) -> np.ndarray:
    down, up, r = np.zeros_like(responses), responses, np.empty_like(responses)
    down[:, 0] = 1
    for depth in range(r.shape[1]):
        r[:, depth : depth + 1] = ratio = up[:, :1] / down[:, :1]
        down, up = (down - ratio * up)[:, :-1], (up - ratio * down)[:, 1:]
    return r


def levinson_scipy(free_responses: np.ndarray) -> list[np.ndarray]:
    return [scipy.linalg.solve_toeplitz(np.r_[1, -row[:-1]], -row) for row in free_responses]


def strip(responses: jax.Array) -> jax.Array:
    return lattice.strip(responses).value


def gradient(function: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(jax.grad(lambda x: jnp.sum(function(x) ** 2)))


def operations(samples: int, top: bool = True) -> float:
    """The additions and multiplications with which the kernel strips one trace."""
    if samples <= _LEAF:
        return 4 * samples**2  # half to continue the waves, half to build the polynomials
    half = 2 ** math.ceil(math.log2(samples) - 1)
    transforms = (8 if top else 10) * 4.25 * half * math.log2(half)  # of radix 4
    return operations(half, False) + operations(samples - half, False) + transforms + 56 * half


def peak_rate() -> float:
    """Operations a second in a large product of matrices, on all cores."""
    size = 4096
    matrix = jnp.asarray(np.random.default_rng(0).standard_normal((size, size)))
    products = (timed(jnp.matmul, matrix, matrix), timed(np.matmul, *map(np.array, [matrix] * 2)))
    return 2 * size**3 / min(each.best for each in products)


def first_call(path: str) -> float:
    """Seconds in a new process, with the loading of the kernel and its trial."""
    environment = os.environ | {"JAXINV_KERNEL": path, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return float(subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=environment))


def megabytes(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> float:
    """The rise of resident memory in one call. XLA's own count leaves out the kernel's arrays."""

    def status(field: str) -> int:
        return int(Path("/proc/self/status").read_text().split(field)[1].split()[0])

    program = gradient(function).lower(x).compile()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS:")
    program(x).block_until_ready()
    return (status("VmHWM:") - before) / 1024


def main(config: Config) -> None:
    rng = np.random.default_rng(config.seed)

    def medium(traces: int, samples: int) -> jax.Array:
        return jnp.asarray(rng.standard_normal((traces, samples)) * config.strength / samples**0.5)

    best = functools.partial(timed, repeats=config.repeats)
    peers, variants, rates = [], [], []
    for traces, samples in config.shapes:
        name, r = f"{traces} × {samples}", medium(traces, samples)
        forward = best(lattice.forward, r)
        responses = np.array(forward.output)
        whole = best(lattice.strip, forward.output)
        mapped = best(jax.vmap(lattice.strip), forward.output)
        single = best(lattice.strip, forward.output.astype("float32"))
        backward = best(gradient(strip), forward.output)
        adjoint = best(gradient(lattice.forward), r)
        ratios = [timing.best / whole.best for timing in (mapped, single, forward, backward)]
        variants.append([name, *ratios, adjoint.best / forward.best])
        rates.append(traces * operations(samples) / whole.best)

        with lattice.use_kernel(False):
            seconds = [timed(lattice.strip, forward.output).best]
        for threads in (1, 2):
            numba.set_num_threads(threads)
            loop = timed(strip_compiled, responses, repeats=5)
            np.testing.assert_allclose(whole.output.value, loop.output, rtol=0, atol=1e-12)
            seconds.append(loop.best)
        few = responses[: config.slow_peer_traces]
        for peer in (levinson_scipy, strip_numpy):
            seconds.append(timed(peer, few, repeats=0).best * traces / len(few))
        peers.append([name, 1e3 * whole.best, *(s / whole.best for s in seconds)])

    peak = peak_rate()
    header = ["traces × samples", "ms", "JAX path", "numba", "2 threads", "SciPy", "NumPy"]
    rows = [[*row, f"{rate / peak:.0%}"] for row, rate in zip(peers, rates, strict=True)]
    title = f"lattice.strip on {lattice.backend()}, and how many times longer each peer takes"
    print_table(title, [*header, f"share of {peak / 1e9:.0f} GFLOP/s"], rows)
    header = ["traces × samples", "vmap", "float32", "forward", "gradient", "forward's gradient"]
    print_table("Cost in calls of strip (of forward, for its gradient)", header, variants)

    growth = []
    for samples in config.lengths:
        r = medium(1, samples)
        forward = timed(lattice.forward, r, repeats=1)
        ours = timed(strip, forward.output, repeats=1)
        growth.append([samples, forward.best, ours.best, float(jnp.abs(ours.output - r).max())])
    print_table("One long trace", ["samples", "forward, s", "strip, s", "error"], growth)

    r, paths = medium(1, config.memory_samples), []
    for path in ("auto", "off"):
        with lattice.use_kernel(path == "auto"):
            memory = megabytes(strip, lattice.forward(r)), megabytes(lattice.forward, r)
            paths.append([lattice.backend(), first_call(path), *memory])
    header = ["path", "first call, s", "gradient of strip, MB", "of forward, MB"]
    print_table(f"Starting, and the memory for {config.memory_samples} samples", header, paths)


if __name__ == "__main__":
    run(main, Config)
