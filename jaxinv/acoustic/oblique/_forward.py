"""A layered fluid to plane-wave traces."""

import functools

from jaxtyping import Array, ArrayLike, Float

from jaxinv.acoustic._medium import Medium, checked_medium
from jaxinv.acoustic.oblique import _arguments
from jaxinv.acoustic.oblique._reflectivity import response
from jaxinv.core import _checks, _sharding
from jaxinv.core._synthesis import synthesize


def forward(
    medium: Medium,
    slowness: Float[ArrayLike, "*slowness"],
    *,
    dt: ArrayLike,
    samples: int,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    free_surface: bool = False,
    bremmer_terms: int | None = None,
    reference_frequency: ArrayLike = 1.0,
) -> Float[Array, "*slowness time"]:
    """The upgoing pressure at the top, for a downgoing plane wave of each horizontal slowness.

    With q = √(1/c² − p²), Z = ρ/q and r = (Z_below − Z) / (Z_below + Z), each layer gives

        R = exp(−2iωqh) · (r + R_below) / (1 + r·R_below).

    Interfaces may lie anywhere, all multiples are included and nothing wraps round. Beyond a
    critical angle the reflection is rotated in phase, and has a precursor that falls as 1/t.

    Args:
        medium: The layers. If it has a `quality`, they absorb and disperse with constant Q.
        slowness: p = sin(angle) / speed, which is the same in every layer. It must be below
            1/speed in the first.
        dt: The sample interval.
        samples: The length of each trace.
        wavelet: Of odd length, with time zero at its centre. None gives the impulse response, in
            which an arrival between samples is a short sinc that keeps its area.
        free_surface: Whether the top reflects, which turns R into R / (1 + R).
        bremmer_terms: 1 keeps only the primaries, with their transmission losses; 2 adds the
            first-order multiples. None is exact.
        reference_frequency: With loss, the frequency in Hz at which `speed` is the phase speed.

    Returns:
        A trace for each slowness, against intercept time.
    """
    medium = checked_medium("medium", medium, lossy=True)
    dtype = medium.speed.dtype
    if isinstance(bremmer_terms, bool) or bremmer_terms not in (None, 1, 2):
        raise ValueError(f"bremmer_terms must be 1, 2 or None, not {bremmer_terms!r}.")
    return _forward(
        medium,
        _arguments.incident_slowness(slowness, medium.speed, dtype),
        _arguments.positive_number("dt", dt, dtype),
        _arguments.one_wavelet(wavelet, dtype),
        _arguments.positive_number("reference_frequency", reference_frequency, dtype),
        samples=_checks.count("samples", samples),
        free_surface=bool(free_surface),
        terms=bremmer_terms,
    )


@functools.partial(_sharding.jit, static_argnames=["samples", "free_surface", "terms"])
def _forward(
    medium: Medium,
    slowness: Float[Array, "*slowness"],
    dt: Float[Array, ""],
    wavelet: Float[Array, "taps"] | None,
    reference: Float[Array, ""],
    *,
    samples: int,
    free_surface: bool,
    terms: int | None,
) -> Float[Array, "*slowness time"]:
    def spectrum(frequency: Array) -> Array:
        plane = slowness.reshape(-1, 1), frequency[None]
        return response(medium, *plane, reference, free_surface=free_surface, terms=terms)

    traces = synthesize(spectrum, dt=dt, samples=samples, wavelet=wavelet)
    return traces.reshape(*slowness.shape, samples)
