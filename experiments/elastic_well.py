"""vp, vs and density of a real well from noisy data, beside PyLops's linear pre-stack inversion."""

import dataclasses
import warnings

import numpy as np
from pylops.avo.avo import akirichards
from pylops.avo.prestack import PrestackLinearModelling
from pylops.optimization.basic import lsqr
from scipy.ndimage import gaussian_filter1d

from experiments._harness import data_file, print_table, run, save_figure
from jaxinv import Result, Status, elastic, io
from jaxinv.core import wavelets
from jaxinv.plot import elastic_inversion
from tests.oracles import elastic_media as media


@dataclasses.dataclass
class Config:
    well: str
    block: float  # m: the cells of the results
    blocks: int  # from the top of the log
    beds: int  # of the truth, in each cell
    sines: list[float]  # of the P wave's angle in the fastest layer
    dt: float
    samples: int
    width: float  # of the Gaussian low-pass, in samples
    noise: float  # relative to the peak of the PP traces
    background_width: float  # in layers
    prior_std: float
    dampings: list[float]
    seed: int


def blocked(config: Config) -> tuple[elastic.Medium, elastic.Medium]:
    """The log in thin beds, by Backus's average, and their geometric mean over each cell.

    The first cell is known and the last is the half-space, so these two are uniform.
    """
    log = io.read_las(data_file(config.well))
    assert log.vs is not None
    good = np.isfinite(log.vp + log.vs + log.density)
    layer = ((log.depth[good] - log.depth[good][0]) * config.beds // config.block).astype(int)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(layer, values[good]) / np.bincount(layer)

    density = mean(log.density)
    vp, vs = ((density * mean(1 / (log.density * v**2))) ** -0.5 for v in (log.vp, log.vs))
    beds = np.array([vp, vs, density])[:, : config.blocks * config.beds]
    beds = beds.reshape(3, config.blocks, config.beds)
    cells = np.exp(np.log(beds).mean(axis=-1))
    beds[:, [0, -1]] = cells[:, [0, -1], None]
    thickness = np.full(beds[0].size - 1, config.block / config.beds)
    return (
        elastic.Medium(thickness, *beds.reshape(3, -1)),
        elastic.Medium(np.full(config.blocks - 1, config.block), *cells),
    )


def table(medium: elastic.Medium) -> np.ndarray:
    return np.array([getattr(medium, field) for field in media.FIELDS])


def linear_inversion(
    config: Config,
    pp: np.ndarray,
    slowness: np.ndarray,
    truth: elastic.Medium,
    background: np.ndarray,
) -> list[np.ndarray]:
    """PyLops at each damping. It is given the true moveout, angles and depth conversion."""

    def two_way(p: float) -> np.ndarray:
        return np.append(0, np.cumsum(2 * config.block * np.sqrt(truth.vp**-2 - p**2)))

    time, vertical = np.arange(0, two_way(0)[-1], config.dt), two_way(0)
    recorded = config.dt * np.arange(config.samples)
    moved = [np.interp(time, vertical, two_way(p)) for p in slowness]
    gather = np.array([np.interp(at, recorded, trace) for at, trace in zip(moved, pp, strict=True)])
    layer = np.searchsorted(vertical, time, side="right") - 1
    angles = np.degrees(np.arcsin(truth.vp[layer, None] * slowness))
    ratio = truth.vs[layer] / truth.vp[layer]
    weights = np.stack(
        [np.squeeze(akirichards(*pair)) for pair in zip(angles, ratio, strict=True)], axis=-1
    )
    middles = (vertical[1:] + vertical[:-1]) / 2

    operator = PrestackLinearModelling(
        np.asarray(wavelets.gaussian(config.width, dt=1.0)),
        angles[0],
        vsvp=ratio,
        nt0=len(time),
        linearization=lambda *_, **__: tuple(weights),
        explicit=True,  # only the dense form takes angles that change with time
    )
    start = np.log(background[:, layer])
    data = gather * np.gradient(moved, config.dt, axis=1)  # moveout stretches a pulse

    def invert(damping: float) -> np.ndarray:
        change = lsqr(operator, data.ravel() - operator @ start.ravel(), damp=damping, niter=300)[0]
        logs = start + change.reshape(start.shape)
        return np.exp([np.interp(middles, time, log) for log in logs])

    return [invert(damping) for damping in config.dampings]


def main(config: Config) -> None:
    warnings.simplefilter("ignore", FutureWarning)  # of PyLops's convolution matrix
    beds, truth = blocked(config)
    slowness, dt = np.array(config.sines) / beds.vp.max(), config.dt
    clean = media.responses(beds, slowness, dt=dt, samples=config.samples, width=config.width)
    noise = config.noise * np.abs(clean[:, 0, 0]).max()
    traces = clean + noise * np.random.default_rng(config.seed).standard_normal(clean.shape)
    background = np.exp(gaussian_filter1d(np.log(table(truth)), config.background_width))
    background[:, 0] = table(truth)[:, 0]

    def errors(estimate: np.ndarray) -> np.ndarray:
        return 100 * np.sqrt(np.mean(np.log(estimate / table(truth)) ** 2, axis=1))

    def trust(found: Result[elastic.Medium]) -> list[float | str]:
        """The status, the share of valid cells, and the share of numbers within 2 std, in %."""
        valid = np.asarray(found.valid)[1:]
        within = np.abs(table(found.value) - table(truth)) < 2 * table(found.std)
        return [Status(int(found.status)).name, 100 * valid.mean(), 100 * within[:, 1:].mean()]

    grid = {"dz": config.block, "layers": len(truth.vp), **media.top(truth)}
    pp = traces[:, 0, 0]
    stripped = elastic.invert(traces, slowness, dt=dt, **grid)
    results = {
        "invert, all responses": stripped,
        "invert, PP": elastic.invert(pp, slowness, dt=dt, **grid),
    }
    rows = [[name, *errors(table(found.value)), *trust(found)] for name, found in results.items()]

    linear = linear_inversion(config, pp, slowness, truth, background)
    best = min(range(len(linear)), key=lambda index: errors(linear[index]).sum())
    rows.append([f"PyLops, PP, damping {config.dampings[best]}", *errors(linear[best]), "", "", ""])
    rows.append(["the background", *errors(background), "", "", ""])
    header = [*media.FIELDS, "status", "valid", "in 2 std"]
    print_table(f"{len(truth.vp)} layers: rms error, %", ["", *header], rows)

    units = {"time": "s", "depth": "m", "vp": "m/s", "vs": "m/s", "density": "kg/m³"}
    save_figure(
        elastic_inversion(traces, stripped, dt=dt, truth=truth, units=units), "elastic_well"
    )

    fitted = elastic.fit(
        pp,
        slowness,
        elastic.Medium(truth.thickness, *background),
        dt=dt,
        wavelet=wavelets.gaussian(config.width, dt=1.0),
        noise=noise,
        prior_std=config.prior_std,
        fit_thickness=False,
    )
    row = [*errors(table(fitted.value)), *trust(fitted), fitted.stats["misfit"]]
    print_table("fit from the background, PP", [*header, "misfit"], [row])


if __name__ == "__main__":
    run(main, Config)
