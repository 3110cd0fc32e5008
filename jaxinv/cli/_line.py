"""`jaxinv line`: a Touchstone file to impedance along the line."""

import math
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

from jaxinv import InversionWarning, Result, Status
from jaxinv.cli import _options
from jaxinv.cli._reader_options import touchstone_options
from jaxinv.electric import line
from jaxinv.electric.line._extent import end_of_line, settling_time
from jaxinv.electric.line._pulse import WINDOWS, plan
from jaxinv.io import Sweep, read_touchstone
from jaxinv.io._csv import write_csv

_LIGHT = 299_792_458.0
_OVERSAMPLE = 4
_LOSS = click.FloatRange(0, 1)
_CAUSES = {
    Status.RECORD_TOO_SHORT: (
        "echoes arrive before time zero, so the profile may be wrong. Either the frequency step is "
        "too coarse for a line this long (take more points, or a lower top frequency), or the "
        "reference plane lies past its start."
    ),
    Status.BREAKDOWN: (
        "no passive line explains the later echoes, so the profile ends early. "
        "Check the calibration, and that the device has no gain."
    ),
}


@click.command("line")
@click.argument("path", metavar="FILE", type=_options.INPUT_FILE)
@click.option("--port", type=click.IntRange(min=1), help="The port to look in from.  [default: 1]")
@click.option(
    "--window", type=click.Choice(list(WINDOWS)), help="[default: hamming; hann for --fit]"
)
@click.option(
    "--duration",
    type=_options.POSITIVE,
    metavar="SECONDS",
    help="The two-way time to cover. By default, until the echoes have died away.",
)
@click.option(
    "--permittivity",
    type=click.FloatRange(min=1),
    metavar="EPS",
    help="The effective relative permittivity, which turns time into distance.",
)
@click.option(
    "--fit",
    is_flag=True,
    help="Fit impedance with skin and dielectric loss, from both ports unless --port is given.",
)
@click.option("--loss-tangent", type=_LOSS, help="For --fit: hold the loss tangent at this value.")
@click.option("--skin", type=_LOSS, help="For --fit: hold R/ωL, at a tenth of the top frequency.")
@click.option("--dispersion", type=_LOSS, help="For --fit: hold the rise in delay, likewise.")
@touchstone_options
@_options.output("Write time_s (two-way) and impedance_ohm to this CSV file.")
@_options.plot
def command(
    path: Path,
    port: int | None,
    window: str | None,
    duration: float | None,
    permittivity: float | None,
    fit: bool,
    touchstone_keywords: dict[str, Any],
    output: Path | None,
    plot: Path | None,
    **held: float | None,
) -> None:
    """Find the impedance along a line from its S-parameters, with multiple echoes removed."""
    _options.refuse_to_overwrite(path, output, plot)
    if not fit and any(value is not None for value in held.values()):
        raise click.UsageError("--loss-tangent, --skin and --dispersion need --fit.")
    sweep = _read(path, port or 1, touchstone_keywords)
    index, frequency = (port or 1) - 1, sweep.frequency
    s11, z0 = sweep.s[:, index, index], float(sweep.z0[0, index].real)
    stripping: dict[str, Any] = {"z0": z0, "window": window or "hamming", "oversample": _OVERSAMPLE}
    stripping["samples"] = _samples(s11, frequency, duration)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InversionWarning)  # `_judge` knows the causes better
        if fit:
            delay = None if duration is None else duration / 2
            result = _fit(sweep, port, delay=delay, window=window or "hann", **held)
        else:
            result = line.invert(s11, frequency, **stripping)
        other = line.invert(s11, frequency, **stripping, multiples=fit) if plot else None
    rows = _judge(result, frequency, fit)

    speed = None if permittivity is None else _LIGHT / math.sqrt(permittivity)
    columns = {"time_s": result.value.time, "impedance_ohm": result.value.impedance}
    if speed is not None:
        columns["distance_m"] = result.value.distance(speed)
    table = {name: np.asarray(column)[:rows] for name, column in columns.items()}
    click.echo(
        f"{path.name}, port {index + 1}: {len(frequency)} frequencies from "
        f"{_si(frequency[0], 'Hz')} to {_si(frequency[-1], 'Hz')}, referred to {z0:g} ohm"
    )
    click.echo("\n".join(_summary(result, table, z0)))
    if output is not None:
        write_csv(output, table)
    if plot is not None and other is not None:
        from jaxinv.plot import line_impedance  # Matplotlib is slow to import

        labels = ["fit with loss", "layer stripping", "plain step response"][not fit :]
        line_impedance(result, others={labels[1]: other}, label=labels[0], speed=speed).savefig(
            plot
        )


def _read(path: Path, port: int, keywords: dict[str, Any]) -> Sweep:
    sweep = read_touchstone(path, **keywords)
    if port > sweep.s.shape[1]:
        raise ValueError(f"--port is {port}, but {path.name} has {sweep.s.shape[1]} port(s).")
    if np.any(sweep.z0 != sweep.z0[0].real):
        # A field solver's port impedances change with frequency, which no pulse can follow.
        keywords = {**keywords, "reference": 50.0}
        return read_touchstone(path, **keywords)
    return sweep


def _samples(s11: np.ndarray, frequency: np.ndarray, duration: float | None) -> int:
    if len(frequency) < 8:
        raise ValueError(f"the sweep has {len(frequency)} frequencies; a profile needs at least 8.")
    longest = plan(frequency, "none", _OVERSAMPLE, None).samples
    rate = 2 * _OVERSAMPLE * frequency[-1]
    if duration is None:
        # A power of two, so that similar files share one compiled program.
        wanted = max(1.5 * settling_time(s11, frequency) * rate, 256)
        return min(2 ** math.ceil(math.log2(wanted)), longest)
    if not duration * rate <= longest:
        raise ValueError(
            f"--duration can be at most {longest / rate:.3g} s at this frequency step."
        )
    return math.ceil(duration * rate)


def _fit(sweep: Sweep, port: int | None, **options: Any) -> Result[line.Medium]:
    """Fit all that the file holds for this port: some analysers leave S21, or port 2, as zeros."""
    near, z0 = (port or 1) - 1, sweep.z0[0].real
    s, frequency = sweep.s, sweep.frequency
    if s.shape[1] == 2 and s[:, 1 - near, near].any():
        order = [near, 1 - near]
        data = s if port is None and s[:, 0, 1].any() else s[:, order, near]
        return line.fit(data, frequency, z0=z0[order], **options)
    result = line.fit(s[:, near, near], frequency, z0=z0[near], **options)
    ended = abs(math.log(max(result.stats["load"] / z0[near], 1e-9))) > math.log(10)
    if not ended and options["loss_tangent"] is None:
        warnings.warn(
            "one reflection does not measure loss; give --loss-tangent and --dispersion.",
            stacklevel=1,
        )
    return result


def _judge(result: Result[line.Medium], frequency: np.ndarray, fitted: bool) -> int:
    """Explain any failure, and return how many rows are worth writing."""
    status, valid = Status(int(result.status)), np.asarray(result.valid)
    if status == Status.UNDETERMINED:
        raise ValueError(
            f"the sweep lacks low frequencies: it starts at {_si(frequency[0], 'Hz')}, too high to "
            "set the level of the impedance along a line this long. Sweep from lower down."
        )
    if status != Status.OK:
        cause = _CAUSES.get(status, status.message)
        if not (fitted or valid.any() or status == Status.RECORD_TOO_SHORT):
            raise ValueError(cause)
        warnings.warn(cause, InversionWarning, stacklevel=1)
    whole = fitted or result.stats["termination"] or not valid.any()
    return len(valid) if whole else int(valid.sum())


def _summary(result: Result[line.Medium], table: dict[str, np.ndarray], z0: float) -> list[str]:
    time, impedance = table["time_s"], table["impedance_ohm"]

    def place(row: Any) -> str:
        distance = f" ({_si(table['distance_m'][row], 'm')})" if "distance_m" in table else ""
        return _si(time[row], "s") + distance

    lines = [f"{len(time)} samples, to a two-way time of {place(-1)}"]
    rows, ending = len(time), []
    if termination := int(result.stats.get("termination", 0)):
        rows = end_of_line(impedance / z0, termination)
        kind = "an open" if termination > 0 else "a short"
        ending = [f"ends in {kind} at {place(rows - 1)}; held at {impedance[-1]:.4g} ohm beyond"]
        rows = max(rows - 4 * _OVERSAMPLE, 1)  # leave out the edge of its echo
    for name, row in [
        ("lowest", impedance[:rows].argmin()),
        ("highest", impedance[:rows].argmax()),
    ]:
        lines.append(f"{name:7} {impedance[row]:6.1f} ohm at {place(row)}")
    if "misfit" in result.stats:
        medium, misfit = result.value, result.stats["misfit"]
        frequency = _si(float(medium.reference_frequency), "Hz")
        lines += [
            f"at {frequency}: loss tangent {medium.loss_tangent:.4f}, "
            f"skin loss {medium.skin:.4f}, dispersion {medium.dispersion:.5f}",
            f"rms misfit {misfit:.3f}",
        ]
    return lines + ending


def _si(value: float, unit: str) -> str:
    power = min(max(math.floor(math.log10(value) / 3), -4), 4) if value else 0
    return f"{value / 1000**power:.4g} {'pnum kMGT'[power + 4].strip()}{unit}"
