"""Which of the four responses were recorded, and how well."""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core import _checks, _sharding
from jaxinv.elastic._modelling._forward import checked_slowness

# Named for the wave sent down, then the one recorded; placed as [up, down].
PLACES = {"pp": (0, 0), "ps": (1, 0), "sp": (0, 1), "ss": (1, 1)}


def checked_data(
    traces: ArrayLike, slowness: ArrayLike, responses: Sequence[str] | None, top_vs: ArrayLike
) -> tuple[Float[Array, "slowness response time"], Float[Array, "slowness"], tuple[str, ...]]:
    """The traces in use, their slownesses and their names, in the order of `PLACES`."""
    traces = _checks.as_series("traces", traces)
    slowness = checked_slowness(slowness, traces.dtype)
    if traces.shape[:-1] not in [(len(slowness), 2, 2), (len(slowness),)]:
        raise ValueError(
            f"traces must have shape ({len(slowness)}, 2, 2, time), or ({len(slowness)}, time) for "
            f"PP alone, to match slowness, but has shape {traces.shape}."
        )
    only_pp = traces.ndim == 2 or is_liquid(top_vs)
    if responses is None:
        responses = ["pp"] if only_pp else list(PLACES)
    given = [responses] if isinstance(responses, str) else list(responses)
    for name in given or [""]:
        _checks.one_of("responses", name, PLACES)
    names = tuple(name for name in PLACES if name in given)
    if only_pp and names != ("pp",):
        cause = "traces holds PP alone" if traces.ndim == 2 else "a liquid carries no S waves"
        raise ValueError(f"responses must be ('pp',), as {cause}, not {responses!r}.")
    return _selected(traces, names), slowness, names


@partial(_sharding.jit, static_argnums=1)
def _selected(traces: Array, names: tuple[str, ...]) -> Float[Array, "slowness response time"]:
    if traces.ndim == 2:
        return traces[:, None]
    return jnp.stack([traces[:, *PLACES[name]] for name in names], axis=1)


def as_recorded(values: Array, responses: tuple[str, ...], only_pp: bool) -> Array:
    """From `[slowness, response, time]` to the shape of the traces, with zeros for those unused."""
    if only_pp:
        return values[:, 0]
    up, down = zip(*(PLACES[name] for name in responses), strict=True)
    return (
        jnp.zeros((len(values), 2, 2, values.shape[-1]), values.dtype).at[:, up, down].set(values)
    )


def checked_noise(
    noise: ArrayLike, traces: Array, responses: tuple[str, ...]
) -> Float[Array, "slowness response time"]:
    """`noise`, shaped as the leading axes of `traces`, for each sample of the responses in use."""
    noise = _checks.as_real("noise", noise, traces.dtype)
    noise = noise.reshape(noise.shape + (1,) * (traces.ndim - noise.ndim))
    return _selected(_checks.broadcast("noise", noise, traces.shape), responses)


def is_liquid(vs: ArrayLike) -> bool:
    """False while `vs` is being traced."""
    known = _checks.concrete(vs)
    return known is not None and bool(known.flat[0] == 0)
