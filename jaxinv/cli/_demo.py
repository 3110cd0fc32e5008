"""jaxinv demo"""

from pathlib import Path

import click
import numpy as np

from jaxinv.acoustic import normal
from jaxinv.cli import _options
from jaxinv.io._csv import write_csv

_DT = 0.002
# Water over sediments with salt, basalt and gas sand: impedance in kg/m²s, and samples of each.
_IMPEDANCE = 1e6 * np.array([1.5, 4.0, 10.0, 3.5, 14.0, 5.0, 2.5, 8.0, 12.0, 6.0])
_SAMPLES = [40, 55, 37, 61, 29, 73, 44, 52, 58, 63]


@click.command()
@_options.output("Write the trace and the three profiles to this CSV file.")
@_options.plot
def command(output: Path | None, plot: Path | None) -> None:
    """Recover a built-in medium of strong contrasts from its echoes."""
    truth = np.repeat(_IMPEDANCE, _SAMPLES)
    trace = np.asarray(normal.forward(truth))
    result = normal.invert(trace, top=truth[0]).check()
    # Taking every echo for a primary reads the trace itself as the reflection coefficients.
    naive = truth[0] * np.cumprod((1 + trace) / (1 - trace))

    click.echo(f"{len(_SAMPLES)} layers in {len(truth)} samples. Largest error in impedance:")
    for name, estimate in [("layer stripping", result.value), ("ignoring multiples", naive)]:
        click.echo(f"  {name:<19} {100 * np.abs(np.asarray(estimate) / truth - 1).max():.3g} %")
    if output:
        columns = {"time_s": _DT * np.arange(len(truth)), "trace": trace, "true_impedance": truth}
        write_csv(output, columns | {"impedance": result.value, "ignoring_multiples": naive})
        click.echo(f"Wrote {output}")
    if plot:
        from jaxinv.plot import impedance

        impedance(result, dt=_DT, trace=trace, truth=truth, baseline=naive).savefig(plot)
        click.echo(f"Wrote {plot}")
