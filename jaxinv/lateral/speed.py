"""Speed in two dimensions, where the density is known (Yagle 1985, section 8.3)."""

from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxinv.core._failure import report
from jaxinv.core.result import Result
from jaxinv.lateral import _arguments, _rays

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

    Returns:
        `value[:, k]` is the speed between the depths k·dz and (k + 1)·dz. `valid` has its shape,
        and ends at a `CAUSTIC`, a `BREAKDOWN`, a NaN, the end of the record or where the march is
        `UNSTABLE`. `stats` is as for `density.invert`, and `time` is the one-way time to each cell,
        whose contours are the wavefronts.
    """
    found = _rays.checked_invert(
        _arguments.as_traces(traces, "x, time")[None],
        [0.0],
        known={"density": 1.0},
        dx=dx,
        dt=dt,
        top_speed=top_speed,
        top_density=1.0,
        dz=dz,
        layers=layers,
        noise=noise,
        periodic=periodic,
    )
    stats = found.stats | {"time": found.stats["time"][0]}
    return report(Result(found.value["speed"], found.status, found.valid, None, stats))
