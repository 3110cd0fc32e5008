"""The search for the layers, which has no derivative."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxinv import fitting
from jaxinv.core import _compile, marquardt
from jaxinv.core.result import Status
from jaxinv.fitting._search import search as search_posterior
from jaxinv.lowfreq.layers import _count, _growth, _projection
from jaxinv.lowfreq.layers._medium import basis
from jaxinv.lowfreq.layers._projection import LEAST_INDEX
from jaxinv.lowfreq.layers._scaled import Inputs, Scaled

# The profile against which blunders are judged. So many cells match any layers to rounding, over
# four decades of wavenumber.
_CELLS = 64
_CELL_STD = 3.0  # of an index, over the largest datum


class Plan(NamedTuple):
    """The static options."""

    room: int  # the length of the arrays
    starts: int
    method: str
    robust: bool


class Unknowns(NamedTuple):
    """The entries past the layers in use are held at 1."""

    interfaces: Float[Array, "room-1"]  # over the depth, in any order
    indices: Float[Array, "parts room"]  # real and any imaginary parts, over the largest datum


class Found(NamedTuple):
    x: Unknowns
    constant: Float[Array, "parts"]  # the offset, over the largest datum
    layers: Int[Array, ""]
    outliers: Bool[Array, "wavenumbers"]  # in order of wavenumber
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]  # of the inputs, and of any rank test


@functools.partial(_compile.jit, static_argnames="plan")
def search(
    inputs: Inputs,
    offset: Any,
    layers: Any,
    run: Int[Array | np.ndarray, "run"] | None,
    max_steps: Int[Array, ""],
    plan: Plan,
) -> Found:
    """`layers` is 0 if they are to be counted: by the rank of the data in `run`, if given."""
    inputs, status = jax.lax.stop_gradient(inputs).screened()
    if run is not None:
        rank = _count.rank_test(inputs.data[run], inputs.noise[run])
        layers, status = rank.value, jnp.where(status == Status.OK.value, rank.status, status)
    inputs, outliers = inputs.ascending(), jnp.zeros(inputs.data.shape, bool)
    if plan.robust:
        outliers = _blunders(inputs, inputs.scaled(offset, outliers))
    scaled = inputs.scaled(offset, outliers)

    if plan.method == "penalty":
        layers = jnp.int32(plan.room)
        x, steps, converged = _by_penalties(scaled, given_start(inputs), max_steps)
    else:
        if inputs.start is None:
            noise = jnp.where(inputs.stated, inputs.std.min() / inputs.size, 0)
            fit = _growth.grow(scaled, plan.room, layers, noise, plan.starts, max_steps)
        else:
            first = given_start(inputs).interfaces[None]
            fit = _projection.refine(scaled, first, jnp.int32(plan.room), max_steps)
        layers, steps, converged = fit.layers, fit.steps, fit.steps < max_steps
        used = _projection.in_use(fit.interfaces, layers)
        x = Unknowns(jnp.where(used[1:], fit.interfaces, 1), jnp.where(used[None], fit.indices, 1))
    error = scaled.error(_projection.thicknesses(x.interfaces, layers), x.indices)
    return Found(x, -scaled.constant(error), layers, outliers, steps, converged, status)


def given_start(inputs: Inputs) -> Unknowns:
    assert inputs.start is not None
    thickness = inputs.start.thickness
    return Unknowns(jnp.cumsum(thickness / thickness.sum())[:-1], inputs.parts(inputs.start.index))


def noise_model(inputs: Inputs, robust: bool) -> fitting.Gaussian:
    return fitting.Gaussian(
        inputs.std, estimated=~inputs.stated, correlation=inputs.correlation, robust=robust
    )


def _blunders(inputs: Inputs, scaled: Scaled) -> Bool[Array, "wavenumbers"]:
    """The data that no profile explains. That is a linear problem, and needs no count of layers."""
    cells = basis(scaled.cells(_CELLS), scaled.wavenumber)
    kernel = jnp.column_stack([cells, scaled.offset * jnp.ones_like(scaled.wavenumber)])

    def respond(x: Float[Array, "parts columns"]) -> Any:
        return inputs.joined(jnp.matmul(x, kernel.T, precision="highest"))

    start = jnp.zeros((len(scaled.data), _CELLS + 1), kernel.dtype)
    linear = fitting.Problem(
        fitting.Parameters(Partial(jnp.asarray), start, scale=_CELL_STD),
        (fitting.Data(respond, inputs.data, noise_model(inputs, True)),),
        (fitting.Near(_CELL_STD),),
    )
    return search_posterior(linear).outliers[0]


def _by_penalties(
    scaled: Scaled, start: Unknowns, max_steps: Array
) -> tuple[Unknowns, Int[Array, ""], Bool[Array, ""]]:
    def thickness(x: Unknowns) -> Array:
        return jnp.diff(x.interfaces, prepend=0, append=1)

    found = marquardt.solve(
        lambda x, _: scaled.whiten(scaled.error(thickness(x), x.indices)),
        start,
        constraints=lambda x, _: (thickness(x), x.indices[0] - LEAST_INDEX),
        max_steps=max_steps,
    )
    # The constraints hold only to the solver's tolerance.
    interfaces, indices = found.value
    x = Unknowns(jnp.clip(interfaces, 0, 1), indices.at[0].max(LEAST_INDEX))
    return x, found.stats["steps"], found.ok | (found.status == Status.UNDETERMINED.value)
