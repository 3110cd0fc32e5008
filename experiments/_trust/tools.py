"""Media and spoiled data that the cases share, in NumPy. Depth and time are last axes."""

import functools
import os

import numpy as np
from scipy import ndimage, signal

from experiments._harness import data_file
from jaxinv import io

# File names, under JAXINV_TEST_DATA. The first alone has a shear log throughout.
WELLS = ("las/alma-3.las", "las/F03-02.las", "las/Torosa1Decim.LAS")


def has_logs() -> bool:
    return bool(os.environ.get("JAXINV_TEST_DATA"))


def fine_series(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """A Gaussian series of unit variance whose correlation is exp(−lag / memory)."""
    kept = np.exp(-1 / memory)
    white = rng.standard_normal(shape)
    white[..., 1:] *= np.sqrt(1 - kept**2)
    return signal.lfilter([1.0], [1.0, -kept], white)


def fine_rock(rng: np.random.Generator, beds: int, memory: float) -> np.ndarray:
    """[3, bed]: ln vp, ln vs and ln density about zero, with the spreads of sediments."""
    spread = np.array([0.06, 0.08, 0.03])
    correlation = np.array([[1.0, 0.8, 0.5], [0.8, 1.0, 0.4], [0.5, 0.4, 1.0]])
    return spread[:, None] * (np.linalg.cholesky(correlation) @ fine_series(rng, (3, beds), memory))


def real_log(
    rng: np.random.Generator, beds: int, thickness: float, *, shear: bool = False
) -> np.ndarray:
    """[field, bed]: vp, vs if `shear`, and density in SI units, from a random stretch of a well."""
    logs = [_curves(name, shear) for name in (WELLS[:1] if shear else WELLS)]
    logs = [log for log in logs if np.ptp(log[0]) > beds * thickness]
    depth, curves = logs[rng.integers(len(logs))]
    top = rng.uniform(depth[0], depth[-1] - beds * thickness)
    edges = top + thickness * np.arange(beds + 1)
    return cell_average(curves, depth[1:], edges)


@functools.cache
def _curves(name: str, shear: bool) -> tuple[np.ndarray, np.ndarray]:
    log = io.read_las(data_file(name))
    curves = np.array([log.vp, log.vs, log.density] if shear else [log.vp, log.density])
    logged = np.isfinite(curves).all(axis=0)
    return np.asarray(log.depth)[logged], curves[:, logged]


def cell_average(values: np.ndarray, interfaces: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The geometric mean between successive `edges` of n positive layers with n − 1 `interfaces`.

    The first and last layers extend without end.
    """
    logs, edges = np.log(np.asarray(values, float)), np.asarray(edges, float)
    knots = np.concatenate([[min(edges[0], interfaces[0]) - 1], interfaces])
    knots = np.append(knots, max(edges[-1], interfaces[-1]) + 1)
    integral = np.insert(np.cumsum(logs * np.diff(knots), axis=-1), 0, 0.0, axis=-1)
    at_edges = np.apply_along_axis(lambda row: np.interp(edges, knots, row), -1, integral)
    return np.exp(np.diff(at_edges) / np.diff(edges))


def smoothed(values: np.ndarray, width: float) -> np.ndarray:
    """A background: positive `values` under a Gaussian of `width` cells, in the logarithm."""
    return np.exp(ndimage.gaussian_filter1d(np.log(values), width, axis=-1, mode="nearest"))


def rotated(series: np.ndarray, degrees: float) -> np.ndarray:
    """With the spectrum at positive frequencies multiplied by exp(i·degrees)."""
    count = series.shape[-1]
    analytic = signal.hilbert(series, 8 * count)[..., :count]
    return (analytic * np.exp(1j * np.radians(degrees))).real


def low_cut(series: np.ndarray, corner: float, order: int = 2) -> np.ndarray:
    """Through a causal Butterworth high-pass, as of a geophone. `corner` is in cycles a sample."""
    return signal.sosfilt(signal.butter(order, 2 * corner, "highpass", output="sos"), series)


def noise(rng: np.random.Generator, shape: tuple[int, ...], correlation: float = 0.0) -> np.ndarray:
    """Of unit variance: white, or with the correlation exp(−lag / correlation)."""
    return fine_series(rng, shape, correlation) if correlation else rng.standard_normal(shape)
