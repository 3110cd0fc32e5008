"""Three ways to carry the data down through the layers found so far.

Each keeps spectra [slowness, frequency] at the current depth, and shows them as `arrivals`: traces
whose time zero is the reflection from that depth, with the losses on the way divided out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxinv.elastic._modelling._interface import Scattering
from jaxinv.elastic._modelling._matrix import IDENTITY, Matrix, reverberate

Spectra = Complex[Array, "slowness frequency"]
Arrivals = Complex[Array, "slowness count frequency"]  # the first few of PP, PS and SS
Interface = Float[Array, "slowness 4 4"]
# exp(iωτ) for the one-way times τ across a layer: −τp, −τs, τp and τs.
Phases = Complex[Array, "slowness 4 frequency"]


class Waves(NamedTuple):
    """The four waves of each experiment (Yagle's section 6.2), timed from its direct arrival.

    Nothing is divided by the data, so what the layers fail to explain is simply left behind.
    """

    waves: Complex[Array, "slowness 4 experiment frequency"]  # P and S down, then P and S up
    direct: Float[Array, "slowness"]  # the first arrival of the downgoing P, or of det(down)

    @property
    def experiments(self) -> int:
        return self.waves.shape[2]

    def arrivals(self) -> Arrivals:
        if self.experiments == 1:
            traces = self.waves[:, 2:, 0]
        else:
            # The adjugate cancels the P waves that run ahead of the direct S wave.
            down, up = Matrix.unstack(self.waves[:, :2]), Matrix.unstack(self.waves[:, 2:])
            traces = (up @ down.adjugate()).symmetric().distinct()
        return traces * (1 / self.direct)[:, None, None]

    def cross_interface(self, interface: Interface) -> "Waves":
        from_above, through, _ = Scattering.unstack(interface)
        onward = through.transpose().inverse()
        same, opposite = onward.stack(1), -(onward @ from_above).stack(1)
        transfer = jnp.block([[same, opposite], [opposite, same]]).astype(self.waves.dtype)
        waves = jnp.einsum("pij,pjef->pief", transfer, self.waves, precision="highest")
        loss = through.pp if self.experiments == 1 else through.determinant()
        return Waves(waves, self.direct * loss)

    def cross_layer(self, phases: Phases) -> "Waves":
        clock = phases[:, None, 2 : 2 + self.experiments]
        return Waves(self.waves * phases[:, :, None] * clock, self.direct)


class Riccati(NamedTuple):
    """The response of what lies below (dynamic deconvolution, section 6.3.1).

    Each step undoes one of Kennett's, so it integrates the matrix Riccati equation exactly.
    """

    reflection: Matrix

    def arrivals(self) -> Arrivals:
        return self.reflection.distinct()

    def cross_interface(self, interface: Interface) -> "Riccati":
        from_above, through, from_below = Scattering.unstack(interface[..., None])
        back = through.inverse()
        inner = back.transpose() @ (self.reflection - from_above) @ back
        return Riccati(reverberate(inner, from_below * -1.0))

    def cross_layer(self, phases: Phases) -> "Riccati":
        return Riccati(self.reflection.scale_both(phases[:, 2], phases[:, 3]).symmetric())


class Overburden(NamedTuple):
    """For PP alone (section 6.3.2): the data less the response of the layers found so far.

    The upgoing S wave is not recorded, so the waves cannot be continued. But it comes from
    interfaces that are known by the time it matters, so it can be modelled.
    """

    residual: Spectra  # timed from the reflection at this depth
    p_wave: Spectra  # transmitted to this depth, and timed from the direct arrival
    s_wave: Spectra
    ceiling: Matrix  # the overburden's reflection from below
    direct_p: Array

    def arrivals(self) -> Arrivals:
        return (self.residual * (1 / self.direct_p**2))[:, None]

    def cross_interface(self, interface: Interface) -> "Overburden":
        from_above, through, from_below = Scattering.unstack(interface[..., None])
        loop = (IDENTITY - self.ceiling @ from_above).inverse()
        incident = loop.apply(self.p_wave, self.s_wave)
        up_p, up_s = from_above.apply(*incident)
        # By reciprocity, the way up is the way down.
        residual = self.residual - self.p_wave * up_p - self.s_wave * up_s
        ceiling = from_below + through @ (loop @ self.ceiling) @ through.transpose()
        return Overburden(residual, *through.apply(*incident), ceiling, self.direct_p * through.pp)

    def cross_layer(self, phases: Phases) -> "Overburden":
        advance = phases[:, 2]
        return self._replace(
            residual=self.residual * advance**2,
            s_wave=self.s_wave * (phases[:, 1] * advance),
            ceiling=self.ceiling.scale_both(phases[:, 0], phases[:, 1]).symmetric(),
        )


Field = Waves | Riccati | Overburden


def at_surface(kind: str, count: int, recorded: Matrix, surface: Matrix) -> Field:
    """The field for upgoing spectra `recorded` under a `surface` that reflects them, or is zero."""
    zero = jnp.zeros_like(recorded.pp)
    unit = jnp.ones_like(zero[:, :1].real)
    if kind == "overburden":
        return Overburden(recorded.pp, zero + 1, zero, surface * (zero + 1), unit)
    if kind == "riccati":
        return Riccati(reverberate(recorded.symmetric(), surface * -1.0))
    waves = jnp.concatenate([(IDENTITY + surface @ recorded).stack(1), recorded.stack(1)], axis=1)
    return Waves(waves[:, :, : count - 1], unit[:, 0])
