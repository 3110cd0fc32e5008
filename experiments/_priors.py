"""Two learned priors on log-impedance. Each is a pytree that `fitting` calls as any other prior."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from experiments import _network

Series = Float[Array, "sample"]

_FREEDOM = 5.0  # of the flow's Student distribution
_LEAST_SCALE = 0.05  # of a step, in units of the contrast


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flow:
    """A masked autoregressive flow: the steps above each step of ln Z give its mean and scale.

    The squares of its rows add up to −2 ln p and a constant, with the flow's Jacobian counted.
    """

    layers: _network.Layers
    background: Series  # the low frequencies, which Z is divided by
    contrast: Any  # the unit of the steps

    def __call__(self, x: Any, impedance: Series) -> list[Series]:
        surprise, log_scale = self._steps(impedance)
        units = surprise * jnp.exp(-log_scale) / _LEAST_SCALE
        share = units**2 / _FREEDOM + 1e-6  # the ratio below is 0/0 at zero
        student = units * jnp.sqrt((1 + 1 / _FREEDOM) * jnp.log1p(share) / share)
        return [student, jnp.sqrt(2 * log_scale)]

    def gaussian(self, x: Any, impedance: Series) -> Series:
        """For `std`: each step is normal, with the variance that it has at the answer."""
        surprise, log_scale = self._steps(impedance)
        variance = (_LEAST_SCALE * jnp.exp(log_scale)) ** 2 * _FREEDOM + surprise**2
        return surprise * jax.lax.stop_gradient(((_FREEDOM - 1) / variance) ** 0.5)

    def _steps(self, impedance: Series) -> tuple[Series, Series]:
        """Each step less its mean, and the logarithm of its scale over the least."""
        steps = jnp.diff(jnp.log(impedance / self.background)) / self.contrast
        past = jnp.stack([jnp.arcsinh(steps), jnp.log1p(steps**2)], axis=-1)
        past = jnp.pad(past[:-1], ((1, 0), (0, 0)))
        mean, scale = _network.apply(self.layers, past, causal=True, activation=jax.nn.silu).T
        return steps - mean, jax.nn.softplus(scale + 3)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Guide:
    """Independent normal samples of ln Z, with a mean and `std` that a network has proposed."""

    mean: Series
    std: Series

    def __call__(self, x: Any, impedance: Series) -> Series:
        return (jnp.log(impedance) - self.mean) / self.std
