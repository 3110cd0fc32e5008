"""Time the lattice beside a compiled O(n²) loop, SciPy's Levinson recursion and batched NumPy."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numba
import numpy as np
import scipy.linalg

from experiments._harness import print_table, run, timed
from jaxinv.core import lattice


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


def main(config: Config) -> None:
    rng = np.random.default_rng(config.seed)

    def medium(traces: int, samples: int) -> jax.Array:
        return jnp.asarray(rng.standard_normal((traces, samples)) * config.strength / samples**0.5)

    best = functools.partial(timed, repeats=config.repeats)
    peers, variants = [], []
    for traces, samples in config.shapes:
        name, r = f"{traces} × {samples}", medium(traces, samples)
        forward = best(lattice.forward, r)
        responses = np.array(forward.output)
        ours = best(strip, forward.output)
        seconds = []
        for threads in (1, 2):
            numba.set_num_threads(threads)
            loop = best(strip_compiled, responses)
            np.testing.assert_allclose(ours.output, loop.output, rtol=0, atol=1e-12)
            seconds.append(loop.best)
        few = responses[: config.slow_peer_traces]
        for peer in (levinson_scipy, strip_numpy):
            seconds.append(timed(peer, few, repeats=0).best * traces / len(few))
        error = float(jnp.abs(ours.output - r).max())
        peers.append([name, ours.best, ours.first, error, *(s / ours.best for s in seconds)])

        mapped = best(jax.jit(jax.vmap(strip)), forward.output)
        single = best(strip, forward.output.astype("float32"))
        backward = best(gradient(strip), forward.output)
        adjoint = best(gradient(lattice.forward), r)
        ratios = [timing.best / ours.best for timing in (mapped, single, forward, backward)]
        compiling = [timing.first - timing.best for timing in (backward, adjoint)]
        variants.append([name, *ratios, adjoint.best / forward.best, *compiling])

    header = [
        "traces × samples",
        "s",
        "first call, s",
        "error",
        "numba",
        "2 threads",
        "SciPy",
        "NumPy",
    ]
    print_table("lattice.strip, and how many times longer each peer takes", header, peers)
    header = ["traces × samples", "vmap", "float32", "forward", "gradient", "forward's gradient"]
    header += ["compiling gradient, s", "compiling forward's, s"]
    print_table("Cost in calls of strip (of forward, for its gradient)", header, variants)

    growth = []
    for samples in config.lengths:
        r = medium(1, samples)
        forward = timed(lattice.forward, r, repeats=1)
        ours = timed(strip, forward.output, repeats=1)
        error = float(jnp.abs(ours.output - r).max())
        growth.append([samples, forward.best, ours.best, ours.first - ours.best, error])
    print_table(
        "One long trace", ["samples", "forward, s", "strip, s", "compiling, s", "error"], growth
    )

    memory = []
    for name, function in [("strip", strip), ("forward", lattice.forward)]:
        program = gradient(function).lower(jnp.zeros(config.memory_samples)).compile()
        memory.append([name, program.memory_analysis().temp_size_in_bytes / 1e6])
    print_table(f"Gradient of one trace of {config.memory_samples} samples", ["of", "MB"], memory)


if __name__ == "__main__":
    run(main, Config)
