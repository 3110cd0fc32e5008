"""The material below an interface, from its reflection coefficients.

Speeds are in units of the top layer's vp. The unknowns are ln vp, vs² and ln density: unlike ln vs,
the second stays regular in a liquid.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv.core import _linalg
from jaxinv.elastic._medium import Material
from jaxinv.elastic._modelling import _interface

Unknowns = Float[Array, "3"]

# Slower shear waves than this are taken for none. Their effect on P waves is of the order of 1e-4.
_LEAST_VS = 0.01
_ITERATIONS = 3
# No iterate moves a logarithm further than this.
_LONGEST_STEP = 0.5


class Update(NamedTuple):
    unknowns: Unknowns
    interface: Float[Array, "slowness 4 4"]
    condition: Float[Array, ""]
    shortfall: Float[Array, ""]  # the step that the coefficients still ask for


def to_unknowns(material: Material) -> Unknowns:
    return jnp.stack([jnp.log(material.vp), material.vs**2, jnp.log(material.density)])


def to_material(unknowns: Float[Array, "3 ..."]) -> Material:
    return Material(jnp.exp(unknowns[0]), _interface.root(unknowns[1]), jnp.exp(unknowns[2]))


def reflections(interface: Float[Array, "slowness 4 4"], count: int) -> Array:
    """The first `count` of PP, PS and SS, as [count, slowness]."""
    return jnp.stack([interface[:, 0, 0], interface[:, 1, 0], interface[:, 1, 1]][:count])


def solve(above: Unknowns, wanted: Float[Array, "count slowness"], slowness: Array) -> Update:
    """Match the exact coefficients to `wanted`, in the least-squares sense.

    The linearised coefficients at the midpoint serve as the Jacobian, so few iterations are needed.
    """
    count = len(wanted)

    def scatter(below: Unknowns) -> Array:
        sides = to_material(above), to_material(below)
        return _interface.scatter(*sides, slowness, evanescent=False).stack()

    @partial(jax.checkpoint, prevent_cse=False)
    def iterate(state: Update, _: None) -> tuple[Update, None]:
        middle = (above + state.unknowns) / 2
        jacobian = _linearised(to_material(middle), slowness, count).reshape(3, -1)
        step, condition = _least_squares(jacobian, (wanted - reflections(state.interface, count)))
        length = jnp.abs(step).max()
        step = step * (_LONGEST_STEP / jnp.maximum(length, _LONGEST_STEP))
        step = step.at[1].multiply(jnp.exp(2 * middle[0]))
        below = _confine(state.unknowns + step, slowness, liquid_allowed=count == 1)
        return Update(below, scatter(below), condition, length), None

    nothing = jnp.zeros((len(slowness), 4, 4), slowness.dtype)
    zero = jnp.zeros_like(above[0])
    return jax.lax.scan(iterate, Update(above, nothing, zero, zero), length=_ITERATIONS)[0]


def gain(material: Material, slowness: Array, count: int) -> Float[Array, "3 count slowness"]:
    """The change of the unknowns that `solve` makes for a unit of each weak coefficient."""
    columns = _linearised(material, slowness, count)
    inverse, _ = _normal_inverse(columns.reshape(3, -1))
    return jnp.sum(inverse[..., None, None] * columns[None], axis=1).at[1].multiply(material.vp**2)


def _linearised(
    material: Material, slowness: Array, count: int
) -> Float[Array, "3 count slowness"]:
    """Yagle's (6-22): PP, PS and SS for unit changes of ln vp, vs²/vp² and ln density."""
    p, ratio = slowness * material.vp, material.vs / material.vp
    cos_p = _interface.cosine(material.vp, slowness, evanescent=False)
    sine2, zero = (ratio * p) ** 2, jnp.zeros_like(p)
    rows = [[0.5 / cos_p**2, -2 * p**2, 0.5 - 2 * sine2]]
    if count > 1:
        both = cos_p * jnp.sqrt(1 - sine2) / ratio
        scale = -p / jnp.sqrt(both)
        rows.append([zero, scale * (both - p**2), scale * (0.5 - sine2 + ratio**2 * both)])
    if count > 2:
        rows.append([zero, (2 * sine2 - 0.25 / (1 - sine2)) / ratio**2, 2 * sine2 - 0.5])
    return jnp.array(rows).swapaxes(0, 1)


def _least_squares(columns: Float[Array, "3 rows"], right: Array) -> tuple[Unknowns, Array]:
    """The solution by the normal equations, and the condition number."""
    inverse, condition = _normal_inverse(columns)
    step = jnp.sum(inverse * jnp.sum(columns * right.reshape(1, -1), axis=-1)[None], axis=-1)
    return step, condition


def _normal_inverse(columns: Float[Array, "3 rows"]) -> tuple[Float[Array, "3 3"], Array]:
    """(AᵀA)⁻¹, and the condition number of A in the Frobenius norm."""
    normal = jnp.sum(columns[:, None] * columns[None], axis=-1)
    size = jnp.trace(normal)
    ridge = 4 * jnp.finfo(size.dtype).eps * size
    inverse = _linalg.inverse(normal + ridge * jnp.eye(3, dtype=size.dtype))
    return inverse, jnp.sqrt(jax.lax.stop_gradient(size * jnp.abs(jnp.trace(inverse))))


def _confine(unknowns: Unknowns, slowness: Array, *, liquid_allowed: bool) -> Unknowns:
    """The nearest material with vs below vp that carries P waves at every slowness."""
    log_vp = jnp.minimum(unknowns[0], -jnp.log(1.001 * jnp.abs(slowness).max() + 1e-6))
    shear = jnp.minimum(unknowns[1], 0.95 * jnp.exp(2 * log_vp))
    shear = jnp.where(shear < _LEAST_VS**2, 0 if liquid_allowed else _LEAST_VS**2, shear)
    return jnp.stack([log_vp, shear, unknowns[2]])
