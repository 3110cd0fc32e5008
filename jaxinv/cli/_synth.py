"""jaxinv synth"""

from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxinv import io
from jaxinv.acoustic import normal, well
from jaxinv.cli import _options
from jaxinv.cli._reader_options import las_options
from jaxinv.core import wavelets
from jaxinv.io._csv import write_csv
from jaxinv.io._segy_trace import write_trace

_MAX_SAMPLES = 100_000


@click.command(context_settings={"show_default": True})
@click.argument("path", metavar="WELL.las", type=_options.INPUT_FILE)
@click.option(
    "--dt", type=_options.POSITIVE, default=0.002, help="Seconds of two-way time a layer."
)
@click.option("--frequency", type=_options.POSITIVE, default=30.0, help="Ricker peak, in Hz.")
@click.option("--free-surface", is_flag=True, help="Put a free surface at the top of the log.")
@click.option("--gardner", is_flag=True, help="Fill missing density by Gardner's relation.")
@_options.output("Write layers and traces as CSV, or the trace alone if the name ends in .sgy.")
@_options.plot
@las_options
def command(
    path: Path,
    dt: float,
    frequency: float,
    free_surface: bool,
    gardner: bool,
    output: Path | None,
    plot: Path | None,
    las_keywords: dict[str, Any],
) -> None:
    """Make a seismic trace, with all multiples, from a well log."""
    _options.refuse_to_overwrite(path, output, plot)
    log = io.read_las(path, **las_keywords)
    if "vp" not in log.curves:
        raise ValueError(f"{path} has no sonic curve. Name one with --sonic.")
    if "density" not in log.curves and not gardner:
        raise ValueError(f"{path} has no density curve. Name one with --density, or use --gardner.")
    estimated = np.isnan(log.density) & ~np.isnan(log.vp) & gardner
    density = np.where(estimated, well.gardner(log.vp), log.density)
    layers = well.to_layers(log.depth, log.vp, density, dt=dt)
    samples = len(layers.time)
    if samples > _MAX_SAMPLES:
        raise ValueError(f"--dt {dt:g} makes {samples:,} layers; the limit is {_MAX_SAMPLES:,}.")

    taps = 2 * min(int(np.ceil(1.6 / (frequency * dt))), samples) + 1
    wavelet = wavelets.ricker(frequency, dt=dt, samples=taps)
    r = normal.reflectivity(layers.impedance)
    response = normal.forward(layers.impedance, free_surface=free_surface)
    trace, primaries = (wavelets.convolve(series, wavelet) for series in (response, r))
    back = normal.invert(response, top=layers.impedance[0], free_surface=free_surface)

    depth, filled = np.asarray(layers.depth), np.mean(np.asarray(layers.filled))
    click.echo(f"{log.name}: {log.summary()}")
    click.echo(
        f"{samples} layers of {1e3 * dt:g} ms, with tops from {depth[0]:.1f} to {depth[-1]:.1f} m "
        f"of a log from {log.depth[0]:.1f} to {log.depth[-1]:.1f} m; {filled:.1%} in filled gaps"
    )
    if gardner:
        click.echo(f"Density is from Gardner's relation at {estimated.sum():,} depths")
    error = np.abs(np.asarray(back.value) / np.asarray(layers.impedance) - 1).max()
    click.echo(f"Stripping the impulse response returns the impedance within {error:.1e}")

    if output and output.suffix.lower() in (".sgy", ".segy"):
        write_trace(output, trace, dt=dt)
    elif output:
        columns = {"time_s": layers.time, "depth_m": depth, "impedance": layers.impedance}
        columns |= {"filled": layers.filled, "reflectivity": r, "response": response}
        write_csv(output, columns | {"primaries": primaries, "trace": trace})
    if plot:
        from jaxinv.plot import synthetic

        synthetic(layers.impedance, trace, dt=dt, primaries=primaries).savefig(plot)
    for written in filter(None, (output, plot)):
        click.echo(f"Wrote {written}")
