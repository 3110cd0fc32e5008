"""`jaxinv sounding`: a table of resistivity soundings to layered models."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from jaxinv import InversionWarning, Result, Status
from jaxinv.cli import _options
from jaxinv.cli._reader_options import sounding_options
from jaxinv.electric import resistivity
from jaxinv.io import Sounding, read_soundings
from jaxinv.io._csv import write_csv

_SHIFTS = 0.3  # the standard deviation of the logarithm of a segment's shift


class _Model(NamedTuple):
    sounding: Sounding
    result: Result[resistivity.Medium]
    equivalents: Result[resistivity.Medium] | None


@click.command("sounding")
@click.argument("path", metavar="FILE", type=_options.INPUT_FILE)
@click.option(
    "--layers",
    type=click.IntRange(min=1),
    help="How many, counting the half-space. By default chosen from the data.",
)
@click.option("--smooth", is_flag=True, help="Fit many thin layers, as smoothly as the data allow.")
@click.option(
    "--noise",
    type=_options.POSITIVE,
    default=0.03,
    show_default=True,
    help="The relative error of a reading.",
)
@click.option("--shifts", is_flag=True, help="Let the curve jump where MN changes.")
@click.option("--ranges", is_flag=True, help="Also find the range of equivalent models.")
@click.option("--name", "names", multiple=True, help="Fit only this sounding. May be repeated.")
@sounding_options
@_options.output("Write the layers of every sounding to this CSV file.")
@_options.plot
def command(
    path: Path,
    layers: int | None,
    smooth: bool,
    noise: float,
    shifts: bool,
    ranges: bool,
    names: tuple[str, ...],
    sounding_keywords: dict[str, Any],
    output: Path | None,
    plot: Path | None,
) -> None:
    """Fit layers to each Schlumberger or Wenner sounding in a CSV or xlsx table."""
    _options.refuse_to_overwrite(path, output, plot)
    if smooth and ranges:
        raise click.UsageError("--ranges is for layered models, not for --smooth.")
    soundings = _select(read_soundings(path, **sounding_keywords), names)
    for one in soundings:
        if layers and not smooth and 2 * layers - 1 > len(one.ab2):
            raise ValueError(
                f"{one.name} has {len(one.ab2)} readings, too few for {layers} layers, which have "
                f"{2 * layers - 1} unknowns."
            )

    errors: dict[str, Any] = {"noise": noise, "shifts": _SHIFTS if shifts else 0.0}
    models, tables = [], []
    for one in soundings:
        data = (one.apparent, one.ab2, one.mn2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InversionWarning)  # `_print` names the sounding
            result = resistivity.fit(
                *data, layers=layers, method="smooth" if smooth else "layered", **errors
            )
        others = None
        if ranges:
            kept: dict[str, Any] = errors | {
                "noise": np.where(result.stats["outliers"], np.inf, noise)
            }
            others = resistivity.equivalents(result.value, *data, robust=False, **kept)
        models.append(_Model(one, result, others))
        tables.append(_table(models[-1]))
        _print(models[-1], tables[-1], noise, shifts)
    if output is not None:
        write_csv(
            output, {key: [cell for table in tables for cell in table[key]] for key in tables[0]}
        )
    if plot is not None:
        _draw(models, plot)


def _select(soundings: list[Sounding], names: tuple[str, ...]) -> list[Sounding]:
    known = [one.name for one in soundings]
    for name in names:
        if name not in known:
            raise ValueError(f"no sounding is named {name!r}; the file has {', '.join(known)}.")
    return [one for one in soundings if not names or one.name in names]


def _table(model: _Model) -> dict[str, Any]:
    medium, count = model.result.value, len(model.result.value.resistivity)
    table = {
        "sounding": [model.sounding.name] * count,
        "layer": range(1, count + 1),
        "top_m": np.append(0, medium.interfaces),
        "thickness_m": np.append(medium.thickness, np.nan),
        "resistivity_ohm_m": np.asarray(medium.resistivity),
        "valid": np.asarray(model.result.valid),
        "misfit": [float(model.result.stats["misfit"])] * count,
    }
    if model.equivalents is not None:
        for side in ("lower", "upper"):
            extreme = model.equivalents.stats[side]
            table[f"thickness_{side}_m"] = np.append(extreme.thickness, np.nan)
            table[f"resistivity_{side}_ohm_m"] = np.asarray(extreme.resistivity)
    return table


def _print(model: _Model, table: dict[str, Any], noise: float, shifted: bool) -> None:
    name, misfit = model.sounding.name, table["misfit"][0]
    readings, layers = len(model.sounding.ab2), len(table["layer"])
    click.echo(f"{name}: {readings} readings, {layers} layers, rms misfit {misfit:.1%}")
    click.echo("   top (m)  thickness (m)  resistivity (ohm m)")
    for row, valid in enumerate(table["valid"]):
        thickness = table["thickness_m"][row]
        text = f"{table['top_m'][row]:10.4g}{'' if np.isnan(thickness) else f'{thickness:.4g}':>15}"
        text += f"{table['resistivity_ohm_m'][row]:21.5g}"
        if model.equivalents is not None:
            low, high = (table[f"resistivity_{side}_ohm_m"][row] for side in ("lower", "upper"))
            text += f"  ({low:.4g} to {high:.4g})"
        click.echo(text + ("" if valid else "  not resolved"))
    stats, one = model.result.stats, model.sounding
    for row in np.flatnonzero(stats["outliers"]).tolist():
        expected = float(stats["predicted"][row] * stats["shifts"][row])
        click.echo(
            f"  Left out as a blunder: {one.apparent[row]:.4g} ohm m at AB/2 = {one.ab2[row]:g} m "
            f"(MN/2 = {one.mn2[row]:g} m), where the others give {expected:.4g}."
        )
    advice = "" if shifted else " If the curve jumps where MN changes, try --shifts."
    if (status := Status(int(model.result.status))) != Status.OK:
        cause = status.message
        if status == Status.POOR_FIT:
            cause = (
                f"the model misses by {misfit:.1%} against a noise of {noise:.1%}, or too many "
                "readings are blunders. Check them, or give a larger --noise or more --layers."
                f"{advice}"
            )
        warnings.warn(f"{name}: {cause}", InversionWarning, stacklevel=1)
    elif misfit > 2 * noise:
        click.echo(f"  The misfit is {misfit / noise:.0f} times the stated noise.{advice}")


def _draw(models: list[_Model], path: Path) -> None:
    # Matplotlib is slow to import.
    from jaxinv.plot import _electric, _style

    figure, axes = _style.panels(len(models), 2, size=(9, 3.6 * len(models)))
    for row, (one, result, equivalents) in enumerate(models):
        pair = axes[2 * row : 2 * row + 2]
        _electric.draw_sounding(
            pair, result, one.apparent, one.ab2, one.mn2, equivalents=equivalents
        )
        pair[0].set_title(one.name, parse_math=False)
    figure.savefig(path)
