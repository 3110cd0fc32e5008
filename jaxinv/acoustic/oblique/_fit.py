"""Plane-wave traces to layers, by least squares on the waveforms."""

import dataclasses
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxinv import fitting
from jaxinv.acoustic._medium import Medium, checked_medium
from jaxinv.acoustic.oblique import _arguments
from jaxinv.acoustic.oblique._blocks import block
from jaxinv.acoustic.oblique._invert import LARGEST_ERROR, separable
from jaxinv.acoustic.oblique._problem import Acquisition, Inputs, Options, Spreads, posterior
from jaxinv.acoustic.oblique._search import find_optimum, two_way_samples
from jaxinv.acoustic.oblique._smoothing import pulse_width
from jaxinv.acoustic.oblique._spreads import WIDEST, first_spreads, is_open
from jaxinv.core import _checks, _compile, _flat
from jaxinv.core._doubts import checked_doubts
from jaxinv.core._failure import all_finite, all_positive, first_failure, report
from jaxinv.core._propagate import safe_sqrt
from jaxinv.core.result import Result, Status
from jaxinv.fitting._solve import conclude, narrow

# Unfiltered data give `pulse_width` about half a sample; only more than this is a low-pass.
_UNFILTERED = 0.6
# An evanescent wave is gone after this imaginary delay in samples, but for its lowest frequencies.
_DECAYED = 3.0
# Layers that have fewer samples of the record than this each are taken to hide no beds.
_FINE_GRID = 3.0
# So many blocks are too few to show a spread, and too thick to mimic the beds within them.
_FEW_LAYERS = 8
_UNKNOWN = 1e3  # the relative `std` of what nothing determines, which keeps it finite


def fit(
    traces: Float[ArrayLike, "slowness time"],
    slowness: Float[ArrayLike, "slowness"],
    start: Medium,
    *,
    dt: ArrayLike,
    wavelet: Float[ArrayLike, "taps"] | None,
    noise: ArrayLike,
    layers: int | None = None,
    penalty: str = "blocky",
    typical_step: ArrayLike | None = None,
    free_surface: bool = False,
    reference_frequency: ArrayLike = 1.0,
    windows: int = 6,
    max_steps: int = 40,
    prior_std: ArrayLike | None = None,
    beds: int | None = None,
    bed_std: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> Result[Medium]:
    """Acoustic waveform inversion of plane-wave (τ-p) traces for speed, density and thickness.

    The reflectivity method models all multiples, transmission loss and moveout. Levenberg-Marquardt
    minimises χ²·(1 + prior / N) over the logarithms of the medium, where N counts the samples. At
    the stated noise that is the maximum a posteriori (MAP) medium, and on exact data it has no
    bias. The prior is on the steps between layers and on the distance from `start`. The minimum is
    local. Against cycle skipping, the time window grows from the top and the band from its low end.

    A "grid" below is a smooth medium, or a blocky one of more than eight layers. Off a grid, a
    misfit that is too large is tried again from uniform media, unless `windows` is 0.

    Args:
        traces: `[slowness, time]`. Slownesses beyond a critical angle are welcome.
        slowness: The ray parameter sin(angle) / speed of each trace.
        start: Such as a smooth background, or the `value` of `invert`. Its top speed and density
            are held, unless `top_std` is given. If it has a `quality`, Q is fitted too.
        dt: The sample interval.
        wavelet: Of odd length, with time zero at its centre. None means an impulse response, and
            fits the width of a Gaussian low-pass along with the medium.
        noise: The standard deviation of a sample: one number, or one for each trace.
        layers: First merges a finely sampled `start` into this many, counting the half-space.
        penalty: "blocky" penalises the total variation and frees the thicknesses; "smooth"
            penalises the squared steps and holds the thicknesses.
        typical_step: The relative change that the prior expects at an interface. By default the
            mean step of the start, plus one over its number of layers.
        free_surface: Whether the traces hold the multiples of a free surface.
        reference_frequency: With loss, the frequency in Hz at which `speed` is the phase speed.
        windows: How many times the window grows. 0 fits everything at once, for a close start.
        max_steps: The most steps in each pass of the search.
        prior_std: How far speed and density may lie from `start`, relatively. By default it is
            chosen by the data's marginal likelihood on a grid or with `beds`, and is otherwise 1.
        beds: Into how many equal beds each layer between the first and the last is split. They are
            nuisance unknowns, and the layer gets their geometric mean. A bed should be thinner than
            a quarter of the shortest wavelength. By default 2 on a grid with three samples of the
            record or more for each layer, and otherwise 1, which means none.
        bed_std: The relative spread of the beds' speeds; that of density is half. By default it is
            chosen with `prior_std`, and is next to zero for uniform layers.
        wavelet_std: The relative error of the source's strength, which is then fitted.
        phase_std: The error of its phase in degrees, likewise.
        top_std: The relative error of the top speed and of the top density, likewise.
        noise_correlation: The length L in samples of a correlation exp(−lag / L) of the noise.
        robust: Whether to look for blunders, give them almost no weight and name them in
            `stats["outliers"]`. Without it they make a `POOR_FIT`.

    Returns:
        The medium and its `std`, by the rule of `fitting.solve`, with the `stats` of that. A layer
        is `valid` if two slownesses reach it within the record and its speed and density are known
        to a quarter. `stats` also has `misfit`, the same as `chi`; `prior_std` and `bed_std`, whose
        choice has no derivative; and with `wavelet=None` the fitted `width` in samples.
    """
    return report(_fit(*_checked(**locals())))


def problem(
    traces: Float[ArrayLike, "slowness time"],
    slowness: Float[ArrayLike, "slowness"],
    start: Medium,
    *,
    dt: ArrayLike,
    wavelet: Float[ArrayLike, "taps"] | None,
    noise: ArrayLike,
    layers: int | None = None,
    penalty: str = "blocky",
    typical_step: ArrayLike | None = None,
    free_surface: bool = False,
    reference_frequency: ArrayLike = 1.0,
    windows: int = 6,
    max_steps: int = 40,
    prior_std: ArrayLike | None = None,
    beds: int | None = None,
    bed_std: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
    noise_correlation: ArrayLike | None = None,
    robust: bool = False,
) -> fitting.Problem:
    """The posterior that `fit` maximises, for the same arguments. Its model is a `Medium`.

    `fitting.solve` starts it at `start` and has no growing window, so from a poor start pass it the
    `stats["x"]` of `fit`. Unless `prior_std` and `bed_std` are both given, this runs the search of
    `fit` to choose them. The beds, and an unknown low-pass, are the nuisance unknowns "beds" and
    "low_pass".
    """
    return _problem(*_checked(**locals()))


def _checked(
    *,
    traces: Any,
    slowness: Any,
    start: Medium,
    dt: Any,
    wavelet: Any,
    noise: Any,
    layers: int | None,
    penalty: str,
    typical_step: Any,
    free_surface: bool,
    reference_frequency: Any,
    windows: int,
    max_steps: int,
    prior_std: Any,
    beds: int | None,
    bed_std: Any,
    robust: bool,
    **doubts: Any,
) -> tuple[Inputs, Array, int | None, int]:
    dtype = _checks.as_real("traces", traces).dtype
    start = checked_medium("start", start, dtype, lossy=True)
    traces, slowness = _arguments.traces_and_slowness(traces, slowness, start.speed)
    _checks.positive("start.thickness", start.thickness)
    _checks.positive("noise", noise)
    _checks.one_of("penalty", penalty, ("blocky", "smooth"))
    if start.quality is not None:
        _checks.finite("start.quality", start.quality)
    if len(start.speed) < 2:
        raise ValueError("start needs at least two layers, because the first is held.")
    if layers is not None and _checks.count("layers", layers, least=2) > len(start.speed):
        raise ValueError(f"layers is {layers}, but start has only {len(start.speed)}.")
    count = layers or len(start.speed)
    grid = penalty == "smooth" or count > _FEW_LAYERS
    if beds is None:
        coarse = grid and traces.shape[-1] >= _FINE_GRID * count
        beds = 2 if coarse or bed_std is not None else 1
    if prior_std is None and not grid and beds == 1:
        prior_std = WIDEST
    if _checks.count("beds", beds) == 1 and bed_std is not None:
        raise ValueError("bed_std needs beds to be 2 or more.")

    def optional(name: str, value: Any) -> Array | None:
        return None if value is None else _checks.positive_number(name, value, dtype)

    acquisition = Acquisition(
        slowness,
        _checks.positive_number("dt", dt, dtype),
        _arguments.one_wavelet(wavelet, dtype),
        _checks.positive_number("reference_frequency", reference_frequency, dtype),
    )
    inputs = Inputs(
        traces,
        _arguments.noise_per_trace(noise, traces),
        acquisition,
        start,
        optional("typical_step", typical_step),
        Spreads(optional("prior_std", prior_std), optional("bed_std", bed_std)),
        checked_doubts(dtype, **doubts),
        Options(
            smooth=penalty == "smooth",
            free_surface=bool(free_surface),
            beds=beds if count > 2 else 1,
            robust=bool(robust),
            restarts=not grid and beds == 1,
        ),
    )
    steps = _flat.as_limit("max_steps", max_steps)
    return inputs, steps, layers, _checks.count("windows", windows, least=0)


@functools.partial(_compile.jit, static_argnames=["layers", "windows"])
def _problem(inputs: Inputs, max_steps: Array, layers: int | None, windows: int) -> fitting.Problem:
    inputs = _prepared(inputs, layers)
    if not any(is_open(inputs)):
        return posterior(inputs, first_spreads(inputs))
    return posterior(inputs, find_optimum(inputs, windows, max_steps)[1])


@functools.partial(_compile.jit, static_argnames=["layers", "windows"])
def _fit(inputs: Inputs, max_steps: Array, layers: int | None, windows: int) -> Result[Medium]:
    inputs = _prepared(inputs, layers)
    end, spreads = find_optimum(inputs, windows, max_steps)
    result = conclude(posterior(inputs, spreads), end)

    medium, std = result.value, cast(Medium, result.std)
    two_way = two_way_samples(*jax.lax.stop_gradient((medium, inputs.acquisition)))
    reaches = (two_way.real < inputs.traces.shape[-1]) & (two_way.imag > -_DECAYED)
    errors = jnp.maximum(std.speed / medium.speed, std.density / medium.density)
    valid = (reaches.sum(axis=0) >= 2) & (errors < LARGEST_ERROR)
    std = jax.tree.map(lambda error, value: jnp.minimum(error, _UNKNOWN * value), std, medium)
    stats = {"misfit": result.stats["chi"], **spreads._asdict()}
    if (width := inputs.acquisition.width) is not None:
        stats["width"] = safe_sqrt(width**2 + result.stats["nuisance"]["low_pass"])
    # Angles that are too alike are the cause of whatever else has failed.
    apart = separable(jnp.abs(inputs.acquisition.slowness) * inputs.start.speed[0])
    alike = ~apart & (inputs.status == Status.OK.value)
    status = first_failure((alike, Status.INSEPARABLE), otherwise=result.status)
    return narrow(dataclasses.replace(result, status=status, std=std), valid, **stats)


def _prepared(inputs: Inputs, layers: int | None) -> Inputs:
    """With stand-ins for bad numbers, the status that those cause, and the defaults filled in."""
    slowness, dt, wavelet, reference, _ = inputs.acquisition
    below_grazing = 1 - jnp.abs(slowness * inputs.start.speed[0])
    sizes = inputs.noise, dt, reference, inputs.typical_step, inputs.stated
    physical = all_positive(inputs.start, sizes, below_grazing) & inputs.doubts.physical
    finite = all_finite(inputs.traces, wavelet)
    status = first_failure((~physical, Status.NOT_PHYSICAL), (~finite, Status.NON_FINITE))
    inputs = jax.tree.map(lambda x: jnp.where(physical & jnp.isfinite(x), x, 1), inputs)

    start = inputs.start if layers is None else block(inputs.start, layers)
    step = inputs.typical_step
    if step is None:
        changes = jnp.diff(jnp.log(jnp.stack([start.speed, start.density])))
        step = jnp.abs(changes).mean() + 1 / len(start.speed)
    acquisition = inputs.acquisition._replace(slowness=jnp.where(physical, slowness, 0))
    if wavelet is None:
        width = pulse_width(inputs.traces, inputs.noise)
        width = jax.lax.stop_gradient(jnp.where(width > _UNFILTERED, width, 0))
        acquisition = acquisition._replace(width=width)
    return inputs._replace(acquisition=acquisition, start=start, typical_step=step, status=status)
