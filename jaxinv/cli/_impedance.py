"""`jaxinv impedance`: a stacked SEG-Y file to acoustic impedance."""

import contextlib
import dataclasses
import math
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import click
import numpy as np
from tqdm import tqdm

from jaxinv import InversionWarning, Status
from jaxinv.cli import _impedance_prior as priors
from jaxinv.cli import _options
from jaxinv.cli._distributed import distributed_options
from jaxinv.cli._impedance_job import Job, Settings, window_samples
from jaxinv.cli._options import INPUT_FILE, POSITIVE
from jaxinv.cli._reader_options import las_options, segy_options
from jaxinv.core.batching import _processes
from jaxinv.io._segy import SegyReader
from jaxinv.io._segy_output import PartialVolume, discard, float_file_header

_PLOTTED_TRACES = 800


@click.command(context_settings={"show_default": True})
@click.argument("path", metavar="FILE.sgy", type=INPUT_FILE)
@_options.output("Write the impedance to this SEG-Y file.", required=True)
@_options.plot
@click.option("--window", type=(float, float), metavar="START END", help="In seconds.")
@click.option(
    "--prior", "--well", type=INPUT_FILE, help="A well (.las), or smooth SEG-Y impedance."
)
@click.option("--prior-width", type=POSITIVE, default=0.048, help="Its Gaussian smoothing, in s.")
@click.option("--prior-noise", type=POSITIVE, default=0.01, help="The error of its logarithm.")
@click.option("--well-time", type=float, metavar="SECONDS", help="Two-way time at the log's top.")
@click.option(
    "--well-trace", type=click.IntRange(min=1), help="Tie a wavelet at this trace, from 1."
)
@click.option("--wavelet", type=INPUT_FILE, help="A wavelet as text, one amplitude a line.")
@click.option("--ricker", type=POSITIVE, metavar="HZ", help="A Ricker wavelet with a peak of 1.")
@click.option("--phase", type=float, metavar="DEGREES", help="Of a wavelet from the spectrum.")
@click.option("--contrast", type=POSITIVE, help="Scale the wavelet for this rms reflection.")
@click.option("--noise", type=POSITIVE, help="Over the traces' rms. [default: 0.1, or the tie's]")
@click.option("--penalty", type=click.Choice(["smooth", "blocky"]), default="smooth")
@click.option("--weight", type=POSITIVE, default=1.0, help="Multiplies the penalty.")
@click.option("--lateral", type=POSITIVE, metavar="TRACES", help="Couple this many neighbours.")
@click.option("--multiples/--primaries", help="Whether the traces still hold their multiples.")
@click.option("--free-surface", is_flag=True, help="They hold those of the surface too.")
@click.option("--chunk", type=click.IntRange(min=1), default=64, help="Traces fitted at a time.")
@click.option("--restart", is_flag=True, help="Discard an unfinished run of this output.")
@distributed_options
@segy_options
@las_options
def command(
    path: Path,
    output: Path,
    plot: Path | None,
    chunk: int,
    restart: bool,
    segy_keywords: dict[str, Any],
    las_keywords: dict[str, Any],
    **choices: Any,
) -> None:
    """Invert stacked seismic traces for acoustic impedance.

    Without a prior the answer is relative impedance. The wavelet comes from the traces' spectrum
    unless it is given or tied to a well. An interrupted run resumes when the command is repeated.
    """
    settings = _checked_settings(Settings(**choices), las_keywords)
    for given in filter(None, (path, settings.prior, settings.wavelet)):
        _options.refuse_to_overwrite(given, output, plot)
    if output.exists() and not output.is_file():
        raise ValueError(f"{output} is not a regular file.")
    if plot is not None and plot.resolve() == output.resolve():
        raise ValueError("--plot and --output name the same file.")

    with contextlib.ExitStack() as files:
        job = _open_job(files, path, settings, segy_keywords, las_keywords)
        fingerprint = settings.fingerprint(path, segy_keywords | las_keywords)
        if _processes.is_first():
            if restart:
                discard(output)
            volume = PartialVolume.resume(output, fingerprint) or PartialVolume.begin(
                output, fingerprint, traces=job.source.count, chunk=chunk, estimates=job.estimate()
            )
            click.echo(job.prior.description)
            click.echo(f"Wavelet {volume.estimates['origin']}.")
        _processes.wait_for_all()
        _fill(output, fingerprint, job)
        if not _processes.is_first():
            return
        counts = volume.finish(float_file_header(job.source))
        _summarise(output, job, counts)
        if plot is not None:
            _draw(plot, output, job)


def _checked_settings(settings: Settings, las_keywords: dict[str, Any]) -> Settings:
    for name, value in dataclasses.asdict(settings).items():
        if isinstance(value, float | tuple) and not np.isfinite(value).all():
            raise ValueError(f"--{name.replace('_', '-')} must be finite.")
    wavelets = settings.wavelet, settings.ricker, settings.well_trace, settings.phase
    if sum(choice is not None for choice in wavelets) > 1:
        raise ValueError("give only one of --wavelet, --ricker, --well-trace and --phase.")
    for_a_well = settings.well_time is not None or settings.well_trace or las_keywords
    if for_a_well and not priors.is_well(settings.prior):
        raise ValueError("--well-time, --well-trace and the LAS options need --well FILE.las.")
    return dataclasses.replace(settings, multiples=settings.multiples or settings.free_surface)


def _open_job(
    files: contextlib.ExitStack,
    path: Path,
    settings: Settings,
    segy_keywords: dict[str, Any],
    las_keywords: dict[str, Any],
) -> Job:
    source = files.enter_context(SegyReader(path, **segy_keywords))
    window = window_samples(source, settings.window)
    start = source.t0 + window.start * source.dt
    if settings.free_surface and abs(start) > source.dt / 2:
        raise ValueError(f"--free-surface needs traces that start at 0 s, not at {start:g} s.")
    if (prior_path := settings.prior) is None:
        prior = priors.without_prior(window)
    elif priors.is_well(prior_path):
        timing = settings.well_time, settings.prior_width
        prior = priors.from_well(prior_path, las_keywords, *timing, source, window)
        own_wavelet = settings.wavelet or settings.ricker or settings.phase is not None
        if source.count == 1 and not own_wavelet and not settings.well_trace:
            settings = dataclasses.replace(settings, well_trace=1)
    else:
        axis = {name: value for name, value in segy_keywords.items() if name in ("dt", "t0")}
        volume = files.enter_context(SegyReader(prior_path, **axis))
        prior = priors.from_segy(volume, source, window)
    return Job(source, prior, window, settings, restate=bool({"dt", "samples"} & {*segy_keywords}))


def _fill(output: Path, fingerprint: dict[str, Any], job: Job) -> None:
    """Write this process's share of the missing chunks, each of which stands alone."""
    volume = PartialVolume.resume(output, fingerprint)
    if volume is None:
        raise ValueError(f"the folder of {output} must be one that all processes share.")
    chunks, first = volume.remaining(), _processes.is_first()
    done = volume.traces - sum(len(volume.span(index)) for index in chunks)
    if done and first:
        click.echo(f"Resuming: {done:,} of {volume.traces:,} traces are already done.")
    hidden = None if first else True
    with tqdm(total=volume.traces, initial=done, unit="trace", leave=False, disable=hidden) as bar:
        for turn, mine in _processes.rounds(chunks):
            if mine is not None:
                volume.write(mine, *job.compute(volume.span(mine), volume.chunk, volume.estimates))
            _processes.wait_for_all()
            bar.update(sum(len(volume.span(index)) for index in turn))


def _summarise(output: Path, job: Job, counts: Counter[str]) -> None:
    source, window = job.source, job.window
    start, end = (source.t0 + sample * source.dt for sample in (window.start, window.stop - 1))
    click.echo(
        f"Wrote {output}: {source.count - counts['dead']:,} traces inverted from {start:g} to "
        f"{end:g} s, {'with multiples' if job.settings.multiples else 'primaries only'}; "
        f"{counts['dead']:,} dead traces passed through."
    )
    for status in Status:
        if status != Status.OK and counts[status.name]:
            message = f"{status.name} in {counts[status.name]:,} traces: {status.message}"
            warnings.warn(message, InversionWarning, stacklevel=1)


def _draw(path: Path, output: Path, job: Job) -> None:
    from jaxinv.plot import impedance_section  # Matplotlib is slow to import

    source = job.source
    step = math.ceil(source.count / _PLOTTED_TRACES)

    def thinned(file: SegyReader) -> np.ndarray:
        blocks = (file.read(index, index + 1) for index in range(0, source.count, step))
        return np.stack([block.traces[0, job.window] * ~block.dead[0] for block in blocks])

    with SegyReader(
        output, dt=source.dt, t0=source.t0, samples=source.samples, sample_format="float32"
    ) as written:
        figure = impedance_section(
            thinned(written),
            thinned(source),
            dt=source.dt,
            t0=source.t0 + job.window.start * source.dt,
            step=step,
            label="relative impedance" if job.settings.prior is None else "impedance",
        )
    figure.savefig(path)
