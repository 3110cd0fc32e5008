"""Yagle's (1985) recursion: step down by dz, predict each arrival, read it and update the medium.

The units are those of the mass-depth method. The lattice has already updated the waves, so a step
only has to read the reflection. One that falls outside the predicted window is lost for good.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.acoustic.oblique._line import GRAZING, Profile, fit_line
from jaxinv.acoustic.oblique._strip import Stripped, remove_ringing, resolution
from jaxinv.core._failure import until_first_false

# A change of ln Z between the windows is a missed reflection beyond this many std of the noise.
_MISSED = 3.0


def march(
    stripped: Stripped,
    slowness: Float[Array, "slowness"],
    dz: Float[Array, ""],
    noise: Float[Array, "slowness"] | None,
    *,
    layers: int,
    update: str,
) -> tuple[Profile, Bool[Array, "layers"]]:
    """The medium in steps of `dz`, and the layers above which no reflection has been missed.

    Reflections that `noise` could explain are set to zero.
    """
    samples = stripped.valid.shape[-1]
    running = remove_ringing(stripped.log_impedance, stripped.width)
    ends = jnp.arange(samples, dtype=dz.dtype) + 0.5
    read = jax.vmap(lambda time, values: jnp.interp(time, ends, values, left=0))
    last_valid = stripped.valid.sum(axis=-1)

    def step(state: dict[str, Array], _: None) -> tuple[dict[str, Array], tuple[Profile, Array]]:
        speed, density, used = state["speed"], state["density"], state["used"]
        squared_cosine = 1 - (slowness * speed) ** 2
        turned = state["turned"] | (used & (squared_cosine <= GRAZING**2))
        squared_cosine = jnp.maximum(squared_cosine, GRAZING**2)
        delay = dz * jnp.sqrt(squared_cosine) / speed
        time = state["time"] + delay

        # The thesis reads three samples. A low-passed pulse needs more, but none is read twice.
        reach = jnp.minimum(3 * resolution(stripped.width), delay / 2)
        window = jnp.maximum(time - reach, state["read_to"]), time + reach
        reflection = jnp.tanh((read(window[1], running) - read(window[0], running)) / 2)
        added = read(window[1], stripped.variance) - read(window[0], stripped.variance)
        skipped = state["skipped"] + read(window[0], running) - read(state["read_to"], running)
        explained = _MISSED**2 * read(window[0], stripped.variance)
        missed = (used & (skipped**2 > explained)).any()
        broken = ~turned & (window[1] > last_valid) & (last_valid < samples)
        # No single step within the critical angle reflects nearly everything back.
        turned |= used & ~broken & (jnp.abs(reflection) > 0.9)
        used = used & ~turned & ~broken & (time < samples)
        seen = reflection = jnp.where(used, reflection, 0)
        if noise is not None:
            # (5-12), for a sum over the window.
            bound = 2 * noise * jnp.sqrt(window[1] - window[0] + 1e-12) * state["condition"]
            reflection = jnp.where(jnp.abs(reflection) < bound, 0, reflection)

        variance = state["variance"] + added
        growth = (1 + reflection) / (1 - reflection)
        squared_admittance = squared_cosine / (density * speed * growth) ** 2
        line = fit_line(squared_admittance[:, None], variance[:, None], used[:, None], slowness)
        physical = line.physical[0]
        if update == "discrete":  # (4-49) and (4-50)
            below = line.speed[0], line.density[0]
        else:
            by_density, by_speed = _relative_changes(reflection, squared_cosine, used)
            physical = (used.sum() >= 2) & (by_speed > -1) & (by_density > -1)
            below = speed * (1 + by_speed), density * (1 + by_density)
        speed, density = jnp.where(physical, jnp.stack(below), jnp.stack([speed, density]))
        broken |= state["broken"] | (used & ~physical & (used.sum() >= 2))
        state = {
            "speed": speed,
            "density": density,
            "time": time,
            "read_to": window[1],
            "skipped": skipped + 2 * jnp.arctanh(seen) - jnp.log(growth),
            "variance": variance,
            "condition": state["condition"] * jnp.maximum(growth, 1 / growth),
            "used": used & ~broken,
            "turned": turned,
            "broken": broken,
        }
        errors = jnp.sqrt(jnp.concatenate([line.speed_variance, line.density_variance]))
        errors = jax.lax.stop_gradient(errors)
        layer = Profile(speed, density, errors, physical, state["used"], turned, broken)
        return state, (layer, missed)

    one, zeros = jnp.ones_like(dz), jnp.zeros_like(slowness)
    every, none = jnp.ones(len(slowness), bool), jnp.zeros(len(slowness), bool)
    start = {
        "speed": one,
        "density": one,
        "time": zeros,
        "read_to": zeros,
        "skipped": zeros,  # the change of ln Z that no window has taken up
        "variance": stripped.variance[:, 0],
        "condition": zeros + 1,
        "used": every,
        "turned": none,
        "broken": none,
    }
    top = Profile(one, one, jnp.zeros(2, dz.dtype), jnp.array(True), every, none, none)
    below, missed = jax.lax.scan(step, start, length=layers - 1)[1]
    profile = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]).T, top, below)
    # A step looks back over the layer above it, and none looks into the last.
    return profile, until_first_false(~jnp.append(missed, False))


def _relative_changes(reflection: Array, squared_cosine: Array, used: Array) -> tuple[Array, Array]:
    """Solve 2r = δρ/ρ + δc / (c·cos²θ), which is (4-34), by least squares."""
    weight = used / jnp.maximum(used.sum(), 1).astype(reflection.dtype)
    secant = 1 / squared_cosine
    lever = secant - weight @ secant
    by_speed = 2 * (weight * lever) @ reflection / jnp.maximum(weight @ lever**2, 1e-15)
    return weight @ (2 * reflection - by_speed * secant), by_speed
