"""The error of `normal.fit` beside PyLops's: on strong blocks, real logs and a field trace."""

import dataclasses
import itertools
import warnings

import numpy as np
from pylops.avo.poststack import PoststackInversion

from experiments._harness import data_file, print_table, run, save_figure
from jaxinv import io
from jaxinv.acoustic import normal, well
from jaxinv.plot import _style
from tests.oracles import seismic
from tests.oracles.seismic import error, smoothed

DT = 0.004
WAVELET = seismic.ricker()


@dataclasses.dataclass
class Config:
    media: int
    samples: int
    interfaces: int
    finer: int
    noise: float
    prior_width: float
    wells: list[str]
    dampings: list[float]
    sparsities: list[float]


def best_of_pylops(
    data: np.ndarray, prior: np.ndarray, wavelet: np.ndarray, truth: np.ndarray, trials: list[dict]
) -> np.ndarray:
    """PyLops's answer with whichever of the `trials` of its options comes closest to the truth."""
    peak = np.abs(wavelet).max()
    # Its blocky option needs a section, so it gets three copies of the trace.
    section, start = (np.tile(series[:, None], 3) for series in (data / peak, np.log(prior)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        logs = [
            PoststackInversion(section, wavelet / peak / 2, start, True, **options)[0][:, 1]
            for options in trials
        ]
    return np.exp(min(logs, key=lambda log: np.sum((log - np.log(truth)) ** 2)))


def damped(config: Config) -> list[dict]:
    return [{"epsI": damping, "lapack_driver": "gelsy"} for damping in config.dampings]


def blocked(fine: np.ndarray, finer: int) -> np.ndarray:
    return np.exp(np.log(fine).reshape(-1, finer).mean(axis=1))


def blocky_media(config: Config) -> None:
    bregman = {"epsR": 0.0, "mu": 1.0, "niter_outer": 10, "niter_inner": 2, "iter_lim": 15}
    sparse = [bregman | {"epsRL1": sparsity} for sparsity in config.sparsities]
    figure, axes = _style.panels(2, 1, size=(8, 5), sharex=True)
    rows = []
    for finer, free_surface in itertools.product((1, config.finer), (False, True)):
        errors = []
        for seed in range(config.media):
            rng = np.random.default_rng(seed)
            fine = np.repeat(seismic.blocks(rng, config.samples, config.interfaces), finer)
            for step in np.flatnonzero(np.diff(fine)):  # move each interface off the sample grid
                fine[step : step + 1 + rng.integers(finer)] = fine[step]
            truth = blocked(fine, finer)
            prior = smoothed(truth, config.prior_width)
            clean = seismic.trace(fine, finer=finer, free_surface=free_surface)
            data, noise = seismic.noisy(clean, rng, config.noise)
            result = normal.fit(
                data,
                prior,
                wavelet=WAVELET,
                noise=noise,
                prior_width=config.prior_width,
                penalty="blocky",
                free_surface=free_surface,
            )
            peers = [
                best_of_pylops(data, prior, WAVELET, truth, t) for t in (damped(config), sparse)
            ]
            errors.append([error(z, truth) for z in (result.value, *peers)])
            if seed == 0 and finer == 1 and free_surface:
                time = DT * np.arange(config.samples)
                axes[0].plot(time, data, color="0.2", linewidth=0.8)
                axes[1].plot(time, truth, label="truth", **_style.TRUTH)
                axes[1].plot(time, peers[0], label="PyLops, best damping", **_style.BASELINE)
                axes[1].plot(time, result.value, label="normal.fit", **_style.ESTIMATE)
        gains = [peer / ours for ours, peer, _ in errors]
        place = "on samples" if finer == 1 else "between"
        rows.append([place, str(free_surface), *np.median(errors, 0), np.median(gains), min(gains)])
    header = ["interfaces", "free surface", "fit", "PyLops", "PyLops blocky", "gain", "least gain"]
    print_table(f"Median rms error of ln Z on {config.media} blocky media", header, rows)
    axes[0].set(ylabel="trace")
    axes[1].set(xlabel="two-way time (s)", ylabel="impedance")
    figure.legend(loc="outside lower center", ncols=3)
    save_figure(figure, "seismic_blocks")


def real_logs(config: Config) -> None:
    rows = []
    for name, free_surface in itertools.product(config.wells, (False, True)):
        log = io.read_las(data_file(name))
        layers = well.to_layers(log.depth, log.vp, log.density, dt=DT / config.finer)
        fine = np.asarray(layers.impedance)[: len(layers.time) // config.finer * config.finer]
        truth = blocked(fine, config.finer)
        prior = smoothed(truth, config.prior_width)
        clean = seismic.trace(fine, finer=config.finer, free_surface=free_surface)
        data, noise = seismic.noisy(clean, np.random.default_rng(0), config.noise)
        options = {"wavelet": WAVELET, "noise": noise, "prior_width": config.prior_width}
        result = normal.fit(data, prior, free_surface=free_surface, **options)
        linear = normal.fit(data, prior, multiples=False, **options).value
        peer = best_of_pylops(data, prior, WAVELET, truth, damped(config))
        errors = [error(z, truth) for z in (prior, peer, linear, result.value)]
        spread = np.sqrt(np.mean(np.square(np.asarray(result.std) / result.value)))
        rows.append([name, str(free_surface), *errors, float(spread)])
    header = ["well", "free surface", "prior", "PyLops", "fit, primaries", "fit", "its std"]
    print_table(f"Rms error of ln Z from {config.finer} times finer layers", header, rows)


def field_trace(config: Config) -> None:
    logged = range(615, 745)  # the samples at which density was measured
    data = io.read_segy(data_file("segy/Torosa1.sgy")).traces[0, logged]
    log = io.read_las(data_file("las/Torosa1_calibrated.LAS"))
    assert log.time is not None
    values = np.log(log.vp * log.density)
    truth = np.exp([np.nanmean(values[log.time // DT == sample]) for sample in logged])
    prior = smoothed(truth, config.prior_width)
    tie = normal.tie_wavelet(data, truth, samples=31, multiples=False)
    options = {"noise": tie.stats["noise"], "prior_width": config.prior_width}
    result = normal.fit(data, prior, wavelet=tie.value, multiples=False, **options)
    peer = best_of_pylops(data, prior, np.asarray(tie.value), truth, damped(config))
    row = [float(tie.stats["correlation"]), *(error(z, truth) for z in (prior, peer, result.value))]
    print_table("Torosa 1", ["correlation of the tie", "prior", "PyLops", "fit"], [row])


def main(config: Config) -> None:
    blocky_media(config)
    real_logs(config)
    field_trace(config)


if __name__ == "__main__":
    run(main, Config)
