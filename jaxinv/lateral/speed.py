"""Speed in two dimensions, where the density is known (Yagle 1985, section 8.3)."""

from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core._failure import report
from jaxinv.core.result import Result
from jaxinv.lateral import _arguments, _errors, _rays

__all__ = ["invert"]


def invert(
    traces: Float[ArrayLike, "x time"],
    *,
    dx: ArrayLike,
    dt: ArrayLike,
    top_speed: ArrayLike,
    dz: ArrayLike | None = None,
    layers: int | None = None,
    noise: ArrayLike | None = None,
    periodic: bool | None = None,
    wavelet: Float[ArrayLike, "taps"] | None = None,
    noise_correlation: ArrayLike | None = None,
    wavelet_std: ArrayLike | None = None,
    phase_std: ArrayLike | None = None,
    top_std: ArrayLike | None = None,
) -> Result[Float[Array, "x depth"]]:
    """Recover speed at constant density from the echoes of a plane wave sent straight down.

    Stripping follows the bending wavefront. It yields ρc/h for each tube of rays, and the width h
    follows from the speed found above. The lateral filter and its limits are those of
    `density.invert`. The medium must be smooth sideways, and the rays must not cross.

    Args:
        traces: Upgoing pressure at z = 0 for a unit impulse, possibly low-passed.
        dx: The spacing of the traces.
        dt: The sample interval.
        top_speed: The speed above z = 0.
        dz: The height of a cell of the answer; by default top_speed·dt/2.
        layers: The number of cells in depth. By default there is one for each sample, and those
            that the record does not reach are merely not `valid`.
        noise: The standard deviation of the data's errors; by default it is estimated.
        periodic: Whether the data wrap round sideways; by default they are tested for it.
        wavelet: The source, as the sensors record it. It is removed by Wiener's filter, and `valid`
            ends where it has lost the low frequencies. None means a unit impulse or a low-pass.
        noise_correlation: The length in samples over which the noise's correlation falls to 1/e.
        wavelet_std: The relative error of the source's strength.
        phase_std: The error of its phase, in degrees.
        top_std: The relative error of `top_speed`.

    Returns:
        `value[:, k]` is the speed between the depths k·dz and (k + 1)·dz. `valid` has its shape,
        and ends at a `CAUSTIC`, a `BREAKDOWN`, a NaN, the end of the record or where the march is
        `UNSTABLE`. `std` and `stats` are as for `density.invert`, and `time` is the one-way time to
        each cell, whose contours are the wavefronts.
    """
    traces = _arguments.as_traces(traces, "x, time")
    recording = _errors.checked_recording(
        traces.dtype,
        noise,
        wavelet,
        noise_correlation=noise_correlation,
        wavelet_std=wavelet_std,
        phase_std=phase_std,
        top_std=top_std,
    )
    found = _rays.checked_invert(
        traces[None],
        [0.0],
        known={"density": 1.0},
        dx=dx,
        dt=dt,
        top_speed=top_speed,
        top_density=1.0,
        dz=dz,
        layers=layers,
        recording=recording,
        periodic=periodic,
    )
    stats = found.stats | {"time": found.stats["time"][0]}
    std = None if found.std is None else found.std["speed"]
    return report(Result(found.value["speed"], found.status, found.valid, std, stats))
