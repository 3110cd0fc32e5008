"""The elastic forward model and its gradient, against Kennett's recursion in NumPy."""

import dataclasses

import jax
import numpy as np

from experiments._harness import print_table, run, timed
from jaxinv import elastic


@dataclasses.dataclass
class Config:
    layers: int
    frequencies: int
    slowness: float
    repeats: int


def with_matrices(scattering: np.ndarray, times: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    response = np.zeros((len(frequency), 2, 2), complex)
    for matrix, time in zip(scattering[::-1], times[::-1], strict=True):
        down = np.linalg.solve(np.eye(2) - matrix[2:, 2:] @ response, matrix[None, 2:, :2])
        phase = np.exp(-2j * np.pi * frequency[:, None] * time)
        response = matrix[:2, :2] + matrix[:2, 2:] @ response @ down
        response *= phase[:, :, None] * phase[:, None]
    return response


def by_component(scattering: np.ndarray, times: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    pp = ps = ss = np.zeros(len(frequency), complex)
    for matrix, time in zip(scattering[::-1].tolist(), times[::-1], strict=True):
        (r_pp, r_ps, _, _), (_, r_ss, _, _), (t_pp, t_sp, u_pp, u_ps), (t_ps, t_ss, _, u_ss) = (
            matrix
        )
        det = pp * ss - ps * ps
        gain = 1 / (1 - u_pp * pp - 2 * u_ps * ps - u_ss * ss + (u_pp * u_ss - u_ps**2) * det)
        pp, ps, ss = (pp - u_ss * det) * gain, (ps + u_ps * det) * gain, (ss - u_pp * det) * gain
        p_wave, s_wave = np.exp(-2j * np.pi * time[:, None] * frequency)
        mixed = t_pp * t_sp * pp + (t_pp * t_ss + t_ps * t_sp) * ps + t_ps * t_ss * ss
        pp, ps, ss = (
            (r_pp + t_pp**2 * pp + 2 * t_pp * t_ps * ps + t_ps**2 * ss) * p_wave**2,
            (r_ps + mixed) * (p_wave * s_wave),
            (r_ss + t_sp**2 * pp + 2 * t_sp * t_ss * ps + t_ss**2 * ss) * s_wave**2,
        )
    return np.array([[pp, ps], [ps, ss]]).transpose(2, 0, 1)


def main(config: Config) -> None:
    rng = np.random.default_rng(0)
    values = np.array([[3.0], [1.6], [2.2]]) * rng.uniform(1, 1.1, (3, config.layers))
    medium = elastic.Medium(np.full(config.layers - 1, 0.01), *values)
    frequency = np.linspace(0, 100, config.frequencies)
    # NumPy is given the interface coefficients; jaxinv computes its own.
    scattering = np.asarray(elastic.coefficients(medium, config.slowness))[0]
    times = 0.01 * np.sqrt(values[:2, :-1].T ** -2 - config.slowness**2)

    def spectrum(medium: elastic.Medium) -> jax.Array:
        return elastic.spectrum(medium, config.slowness, frequency)[0]

    gradient = jax.jit(jax.grad(lambda medium: (abs(spectrum(medium)) ** 2).sum()))
    timings = {
        "jaxinv": timed(jax.jit(spectrum), medium, repeats=config.repeats),
        "jaxinv, gradient": timed(gradient, medium, repeats=config.repeats),
    }
    for name, peer in {"NumPy, solve": with_matrices, "NumPy, by component": by_component}.items():
        timings[name] = timed(peer, scattering, times, frequency, repeats=config.repeats)
        np.testing.assert_allclose(timings[name].output, timings["jaxinv"].output, atol=1e-11)
    rows = [
        [name, timing.first, 1e3 * timing.best, timing.best / timings["jaxinv"].best]
        for name, timing in timings.items()
    ]
    print_table("One slowness", ["", "first call, s", "best, ms", "forward runs"], rows)


if __name__ == "__main__":
    run(main, Config)
