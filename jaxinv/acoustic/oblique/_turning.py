"""Continuation through a turning point, as a check on a recovered medium."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxinv.acoustic._medium import Medium, checked_medium
from jaxinv.acoustic.oblique import _arguments
from jaxinv.acoustic.oblique._reflectivity import admittances_and_delays, fold
from jaxinv.core import _checks, _sharding
from jaxinv.core._failure import first_failure, report
from jaxinv.core._series import fast_length
from jaxinv.core._synthesis import synthesize
from jaxinv.core.result import Result, Status

# Both echoes are low-passed by this many samples, so that an unknown filter matters little.
_SMOOTHING = 3.0
# The check fails when the echoes differ by more than this share of the measured one.
_MISMATCH = 0.5


def check_turning(
    trace: Float[ArrayLike, "time"],
    slowness: ArrayLike,
    medium: Medium,
    *,
    dt: ArrayLike,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    grazing: ArrayLike = 0.4,
) -> Result[Float[Array, "time"]]:
    """Carry a wave down through `medium`, round its turning point and back up, and compare.

    The wave goes down to the first layer in which ε = cos(angle) is below `grazing`. The rest of
    its turn advances its phase by π/2 and delays it by

        Δτ = 2 (artanh ε − ε) / g,    g = dc/dz,

    whose leading term in ε is that of section 4.4.2 of Yagle (1985). At a jump straight past the
    critical speed it is totally reflected instead. The echo has crossed every layer twice more, so
    its time and phase test the medium with data that `invert` did not use.

    Args:
        trace: Measured at a slowness that turns, under a half-space.
        slowness: Of that trace.
        medium: Lossless, and reaching nearly to the turning point. What lies below is ignored.
        dt: The sample interval.
        wavelet: Of odd length. None means an impulse response, possibly low-passed.
        grazing: The cosine at which the turn begins.

    Returns:
        The predicted trace. `stats` has the `depth` and two-way `time` of the turn; the `delay`
        and `phase` by which the measured echo trails and leads the predicted one; and `misfit`,
        the norm of their difference over that of the measured echo. The status is `POOR_FIT` if
        that exceeds a half, and `UNDETERMINED` if the wave does not turn in this medium.
    """
    trace = _checks.as_series("trace", _checks.as_real("trace", trace, ndim=1))
    medium = checked_medium("medium", medium, trace.dtype)
    if len(medium.speed) < 2:
        raise ValueError("medium needs at least two layers for a wave to turn in it.")
    slowness = _checks.as_real("slowness", slowness, ndim=0)
    grazing = _arguments.positive_number("grazing", grazing, trace.dtype)
    _checks.require("grazing", grazing, lambda cosine: cosine < 1, "a cosine below 1")
    result = _check_turning(
        trace,
        _arguments.incident_slowness(slowness, medium.speed, trace.dtype),
        medium,
        _arguments.positive_number("dt", dt, trace.dtype),
        _arguments.one_wavelet(wavelet, trace.dtype),
        grazing,
    )
    return report(result)


@_sharding.jit
def _check_turning(
    trace: Array, slowness: Array, medium: Medium, dt: Array, wavelet: Array | None, grazing: Array
) -> Result[Float[Array, "time"]]:
    physical = _arguments.all_positive(medium.speed, medium.density, dt, grazing)
    physical &= (medium.thickness >= 0).all() & (jnp.abs(slowness) * medium.speed[0] < 1)
    medium, slowness, dt = jax.tree.map(lambda x: jnp.where(physical, x, 1), (medium, slowness, dt))
    finite = jnp.isfinite(trace).all()

    layer = jnp.arange(len(medium.speed))
    squared_cosine = 1 - (slowness * medium.speed) ** 2
    shallow = (squared_cosine < grazing**2) & (layer > 0)
    turn = jnp.where(shallow.any(), jnp.argmax(shallow), layer[-1])
    jump = squared_cosine[turn] <= 0
    tops = jnp.append(0, medium.interfaces)
    centres = tops + jnp.append(medium.thickness, medium.thickness[-1]) / 2

    # The gradient is taken over the stretch in which cos²(angle) falls to a half.
    higher = jnp.max(jnp.where((layer < turn) & (squared_cosine > 2 * grazing**2), layer, 0))
    gradient = (medium.speed[turn] - medium.speed[higher]) / (centres[turn] - centres[higher])
    curves = shallow.any() & ~jump & (gradient > 0)
    gradient = jnp.where(curves, gradient, 1)
    speed = medium.speed[turn] - gradient * (centres[turn] - tops[turn])  # at the layer's top
    sine = jnp.where(curves, jnp.abs(slowness) * speed, 0.5)
    cosine = jnp.sqrt(1 - sine**2)
    turn_delay = jnp.where(curves, 2 * (jnp.arctanh(cosine) - cosine) / gradient, 0)
    descent = jnp.where(curves, speed * (1 / sine - 1) / gradient, 0)

    admittance, delay = (
        stack[:, 0, 0] for stack in admittances_and_delays(medium, slowness[None, None], dt, dt)
    )
    delay = jnp.where(layer < turn, jnp.append(delay, 0), jnp.where(layer == turn, turn_delay, 0))
    # Ending in the last layer reflects nothing, and an admittance of −i times its own reflects i.
    last = turn - jump
    endings = jnp.stack(
        [jnp.where(jump, admittance[turn], -1j * admittance[turn]), admittance[last]]
    )
    kept = jnp.append(layer <= last, False)[:, None]
    admittance = jnp.where(kept, jnp.append(admittance, 0)[:, None], endings[None])

    def spectrum(frequency: Array) -> Array:
        delays = jnp.broadcast_to(delay[:, None, None], (len(delay), 2, 1))
        return fold(admittance[..., None], delays, frequency[None])

    predicted, above = synthesize(spectrum, dt=dt, samples=len(trace), wavelet=wavelet)
    echoes = jnp.stack([jnp.where(finite, trace, 0), predicted]) - above[None]
    stats = _compare(*jax.lax.stop_gradient((echoes, dt)), smoothing=wavelet is None)
    stats |= {"depth": tops[turn] + descent, "time": delay.sum().real}
    status = first_failure(
        (~physical, Status.NOT_PHYSICAL),
        (~finite, Status.NON_FINITE),
        (~(jump | curves), Status.UNDETERMINED),
        (stats["time"] > (len(trace) - 1) * dt, Status.RECORD_TOO_SHORT),
        (~(stats["misfit"] <= _MISMATCH), Status.POOR_FIT),
    )
    valid = jnp.broadcast_to(status == Status.OK.value, trace.shape)
    return Result(predicted, status, valid, None, jax.lax.stop_gradient(stats))


def _compare(echoes: Float[Array, "2 time"], dt: Array, *, smoothing: bool) -> dict[str, Array]:
    """The lag and phase at the peak of the envelope of their cross-correlation."""
    size = fast_length(2 * echoes.shape[-1])
    angle = 2 * jnp.pi * jnp.fft.rfftfreq(size, dtype=echoes.dtype)
    gain = jnp.exp(-0.5 * (smoothing * _SMOOTHING * angle) ** 2)
    measured, predicted = jnp.fft.rfft(echoes, size) * gain[None]
    cross: Complex[Array, "frequency"] = measured * predicted.conj()
    # Eight points to a sample, since a small error of lag is a large one of phase.
    analytic = jnp.fft.ifft(cross, 8 * size)
    peak = jnp.argmax(jnp.abs(analytic))
    lag = ((peak + 4 * size) % (8 * size) - 4 * size).astype(dt.dtype) / 8
    misfit = jnp.linalg.norm(measured - predicted) / jnp.linalg.norm(measured)
    return {"delay": lag * dt, "phase": jnp.angle(analytic[peak]), "misfit": misfit}
