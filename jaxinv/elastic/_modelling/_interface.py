"""Plane waves at one interface, after Aki and Richards (1980), normalised to unit energy flux.

The formulas are multiplied through by the shear speeds, so they hold when either side is liquid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jaxinv.elastic._medium import Material
from jaxinv.elastic._modelling._matrix import Matrix, reciprocal


class Scattering(NamedTuple):
    """By reciprocity the reflections are symmetric, and upward transmission is the transpose."""

    from_above: Matrix
    transmission: Matrix  # downward
    from_below: Matrix

    def stack(self) -> Inexact[Array, "... 4 4"]:
        """Rows are P and S going up, then down; columns are P and S from above, then below."""
        from_above, through, from_below = (matrix.stack(self.from_above.pp.ndim) for matrix in self)
        return jnp.block([[from_above, through.mT], [through, from_below]])

    @staticmethod
    def unstack(array: Inexact[Array, "slowness 4 4 ..."]) -> "Scattering":
        blocks = array[:, :2, :2], array[:, 2:, :2], array[:, 2:, 2:]
        return Scattering(*map(Matrix.unstack, blocks))


def cosine(speed: Array, slowness: Array, *, evanescent: bool) -> Inexact[Array, "..."]:
    """Of the angle to the vertical; −i|cos| beyond grazing, so that exp(−iωqz) decays."""
    return root_cosine(speed, slowness, evanescent) ** 2


def vertical_slowness(speed: Array, slowness: Array, *, evanescent: bool) -> Inexact[Array, "..."]:
    """Zero for the S wave of a liquid, which carries nothing."""
    exists = speed > 0
    return exists * cosine(speed, slowness, evanescent=evanescent) / jnp.where(exists, speed, 1)


def scatter(above: Material, below: Material, slowness: Array, *, evanescent: bool) -> Scattering:
    """The exact coefficients. They are real unless `evanescent` waves are allowed."""
    # Units of the upper layer keep the products within the range of float32.
    p = slowness * above.vp
    vp2, vs1, vs2 = below.vp / above.vp, above.vs / above.vp, below.vs / above.vp
    density = below.density / above.density
    speeds = jnp.stack(jnp.broadcast_arrays(jnp.ones_like(p), vp2, vs1, vs2))
    roots = root_cosine(speeds, p[None], evanescent)
    cos_p1, cos_p2, cos1, cos2 = roots**2
    q1, q2 = cos_p1, cos_p2 * (1 / vp2)

    # The letters are those of Aki and Richards.
    d = 2 * (density * vs2**2 - vs1**2)
    b, c = density - d * p**2, 1 + d * p**2
    a = b - 1
    liquids = (vs1 == 0) & (vs2 == 0)
    e = b * q1 + c * q2
    f = jnp.where(liquids, 1, b * cos1 * vs2 + c * cos2 * vs1)
    g = a * vs2 - d * q1 * cos2
    h = a * vs1 - d * q2 * cos1
    scale = reciprocal(e * f + g * h * p**2)

    p1, p2, s1, s2 = roots * root(speeds)
    p2 = p2 * (1 / vp2)
    p_contrast = (b * q1 - c * q2) * f
    s_contrast = (b * cos1 * vs2 - c * cos2 * vs1) * e
    g_term = (a * vs1 + d * q2 * cos1) * g * p**2
    h_term = (a * vs2 + d * q1 * cos2) * h * p**2
    down = -2 * p * p1 * s1 * (a * b * vs2 + c * d * q2 * cos2)
    up = 2 * p * p2 * s2 * (a * c * vs1 + b * d * q1 * cos1)
    through = Matrix(p1 * p2 * f, -s1 * p2 * g * p, p1 * s2 * h * p, s1 * s2 * e)
    return Scattering(
        Matrix(p_contrast - h_term, down, down, (vs1 > 0) * (g_term - s_contrast)) * scale,
        through * (2 * jnp.sqrt(density) * scale),
        Matrix(-p_contrast - g_term, up, up, (vs2 > 0) * (s_contrast + h_term)) * scale,
    )


def free_surface_reflection(top: Material, slowness: Array, *, evanescent: bool) -> Matrix:
    """From upgoing to downgoing waves under a vacuum."""
    ratio, sine = top.vs / top.vp, top.vs * slowness
    roots = root_cosine(top.vp, slowness, evanescent) * root_cosine(top.vs, slowness, evanescent)
    normal = 1 - 2 * sine**2
    shear = 2 * sine * root(ratio) * roots
    same, converted = normal**2 - shear**2, 2 * normal * shear
    return Matrix(-same, converted, converted, (ratio > 0) * same) * reciprocal(
        normal**2 + shear**2
    )


def root_cosine(speed: Array, slowness: Array, evanescent: bool) -> Inexact[Array, "..."]:
    square = 1 - (speed * slowness) ** 2
    # At grazing the upgoing and downgoing waves coincide. One rounding error keeps them apart.
    size = jnp.sqrt(jnp.sqrt(jnp.maximum(jnp.abs(square), jnp.finfo(square.dtype).eps)))
    return jnp.where(square < 0, (1 - 1j) / 2**0.5 * size, size) if evanescent else size


def root(speed: Array) -> Array:
    """A square root whose gradient is finite in a liquid."""
    return jnp.where(speed > 0, jnp.sqrt(jnp.where(speed > 0, speed, 1)), 0)
