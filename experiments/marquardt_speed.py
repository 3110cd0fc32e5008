"""Many five-parameter fits of two decays and a constant: jaxinv, optimistix and SciPy."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.optimize import least_squares

from experiments._harness import Timing, print_table, run, timed
from jaxinv.core import marquardt

TYPICAL = np.array([1.0, 0.8, 2.0, 5.0, 0.5])  # amplitude, rate, amplitude, rate, constant


@dataclass
class Config:
    fits: int
    samples: int
    noise: float
    start_error: float
    tolerances: list[float]
    peer_tolerance: float
    max_steps: int
    seed: int


def misfit(x: Any, data: Any, xp: Any = jnp) -> Any:
    times = np.linspace(0, 4, data.size)
    return x[0] * xp.exp(-x[1] * times) + x[2] * xp.exp(-x[3] * times) + x[4] - data


def jacobian(x: np.ndarray, data: np.ndarray) -> np.ndarray:
    times = np.linspace(0, 4, data.size)
    slow, fast = np.exp(-x[1] * times), np.exp(-x[3] * times)
    return np.column_stack([slow, -x[0] * times * slow, fast, -x[2] * times * fast, times**0])


def with_jaxinv(max_steps: int, tolerance: float, start: Any, data: Any) -> dict[str, Any]:
    result = marquardt.solve(misfit, start, data, tolerance=tolerance, max_steps=max_steps)
    return {"x": result.value, "ok": result.ok, "steps": result.stats["steps"]}


def with_optimistix(max_steps: int, tolerance: float, start: Any, data: Any) -> dict[str, Any]:
    solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    end = optimistix.least_squares(misfit, solver, start, data, max_steps=max_steps, throw=False)
    ok = end.result == optimistix.RESULTS.successful
    return {"x": end.value, "ok": ok, "steps": end.stats["num_steps"]}


def with_scipy(starts: np.ndarray, data: np.ndarray) -> Timing:
    began = time.perf_counter()
    ends = [
        least_squares(partial(misfit, xp=np), start, jacobian, method="lm", args=(row,))
        for start, row in zip(starts, data, strict=True)
    ]
    seconds = time.perf_counter() - began
    fields = {"x": "x", "ok": "success", "steps": "nfev"}
    output = {name: np.array([end[key] for end in ends]) for name, key in fields.items()}
    return Timing(seconds, seconds, output)


def distance(x: np.ndarray, data: np.ndarray) -> float:
    """How far x is from stationary: the largest relative change in a Gauss-Newton step."""
    return np.abs(np.linalg.lstsq(jacobian(x, data), misfit(x, data, np))[0] / x).max()


def main(config: Config) -> None:
    rng = np.random.default_rng(config.seed)
    truths = TYPICAL * rng.uniform(0.8, 1.25, (config.fits, 5))
    starts = truths * rng.lognormal(0, config.start_error, truths.shape)
    data = np.array([misfit(truth, np.zeros(config.samples), np) for truth in truths])
    data += config.noise * rng.standard_normal(data.shape)

    timings = {}
    ours = jax.jit(jax.vmap(partial(with_jaxinv, config.max_steps), (None, 0, 0)))
    for tolerance in config.tolerances:
        timings["jaxinv", f"{tolerance:g}"] = timed(ours, tolerance, starts, data)
    peer = jax.jit(jax.vmap(partial(with_optimistix, config.max_steps, config.peer_tolerance)))
    timings["optimistix", f"{config.peer_tolerance:g}"] = timed(peer, starts, data)
    timings["SciPy (MINPACK), in a loop", "1e-08"] = with_scipy(starts, data)

    rows = []
    for label, (first, best, output) in timings.items():
        errors = list(map(distance, np.asarray(output["x"]), data))
        counts = (
            int(np.sum(output["ok"])),
            int(np.median(output["steps"])),
            int(output["steps"].max()),
        )
        rows.append(
            [*label, max(first - best, 0.0), best, *np.quantile(errors, [0.5, 0.99]), *counts]
        )
    header = ["solver", "tolerance", "compile, s", "run, s", "median error", "99% error"]
    print_table(f"{config.fits} fits", [*header, "converged", "median steps", "most steps"], rows)


if __name__ == "__main__":
    run(main, Config)
