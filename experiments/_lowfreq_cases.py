"""The media, arrays and published results of Li (1987) and of Zou and Ramm (1991)."""

from typing import NamedTuple

import numpy as np

from jaxinv.lowfreq import layers

WAVENUMBERS = np.r_[2:21:2, 21:41, 42:141:2] / 100


class Column(NamedTuple):
    """One column of a table of Li's, bottom first as printed there."""

    table: int
    index: list[float]
    depths: list[float]
    found: list[float]  # the paper's indices, then its depths but the first, which is given
    noise: float = 0.0

    @property
    def medium(self) -> layers.Medium:
        return layers.Medium(
            np.diff(self.depths[::-1], prepend=0.0), np.array(self.index[::-1], float)
        )

    @property
    def paper_error(self) -> float:
        return np.abs(np.divide(self.found, self.index + self.depths[1:]) - 1).max()


def largest_error(found: layers.Medium, truth: layers.Medium) -> np.ndarray:
    """The largest relative error of any index or depth, for each medium of a batch."""
    ratios = [
        np.asarray(field(found)) / np.asarray(field(truth))
        for field in (lambda m: m.index, lambda m: np.cumsum(np.asarray(m.thickness), axis=-1))
    ]
    return np.abs(np.concatenate(ratios, axis=-1) - 1).max(axis=-1)


_FOUR = [5, 8, 6, 10]
EXACT = [
    Column(1, [4, 2], [5, 3], [4.0001, 2, 3]),
    Column(1, [12, 7], [30, 24], [11.9998, 7, 23.9993]),
    Column(1, [7.2, 7], [14, 8], [7.2, 7, 8]),
    Column(1, [12, 7], [14, 13], [11.98, 7, 12.9962]),
    Column(1, [4, 7], [19, 18], [4.1029, 7, 17.9654]),
    Column(1, [15, 7], [5, 4.2], [15, 7, 4.2]),
    Column(1, [15, 7], [5, 4.8], [15.0742, 7, 4.8018]),
    Column(3, [10, 7, 4], [3, 2, 1], [10, 7, 4, 2, 1]),
    Column(3, [10, 7, 4], [20, 15, 13], [9.9978, 6.9404, 4, 14.9726, 12.9841]),
    Column(3, [4, 5, 1], [4, 3.8, 1], [4.0791, 5.0003, 1, 3.7823, 1]),
    Column(3, [4, 5, 1], [4, 1.2, 1], [4, 4.9649, 1, 1.2043, 0.9992]),
    Column(3, [8, 2, 5], [0.9, 0.6, 0.3], [7.9998, 1.9997, 5, 0.5998, 0.3001]),
    Column(3, [8, 2, 5], [4, 3.7, 3.4], [8.0505, 3.0246, 5, 3.7375, 3.332]),
    Column(5, _FOUR, [5.2, 3.8, 2.5, 1.2], [5.0293, 8.176, 6.0146, 10, 3.746, 2.5531, 1.1991]),
    Column(5, _FOUR, [7, 6.2, 1.8, 1], [5.0018, 8.0001, 6.0004, 10, 6.1994, 1.8002, 1]),
    Column(5, _FOUR, [7.5, 2.4, 1.7, 1], [5.0005, 8.3189, 6.0622, 10, 2.3692, 1.7692, 0.9973]),
    Column(5, _FOUR, [7.5, 6.4, 5.3, 1], [5.0062, 8.0256, 6, 10, 6.392, 5.3054, 1]),
    Column(5, _FOUR, [8, 7.1, 6.2, 5.2], [5.0106, 7.4764, 5.6168, 10, 7.2012, 5.6579, 5.1973]),
    Column(5, _FOUR, [4.5, 3.3, 2.3, 1.1], [4.9584, 7.7602, 5.9792, 10, 3.3662, 2.2304, 1.1012]),
]
# The scan of table 6 is unclear on which media have a second noise level; the values decide.
NOISY = [
    Column(2, [4, 2], [5, 3], [3.999, 2.0001, 2.9987], 1e-4),
    Column(2, [4, 2], [5, 3], [3.9896, 2.001, 2.9871], 1e-3),
    Column(2, [12, 7], [30, 24], [11.9953, 7.0001, 23.9934], 1e-4),
    Column(2, [12, 7], [30, 24], [11.9543, 7.001, 23.9354], 1e-3),
    Column(2, [7.2, 7], [14, 8], [7.2003, 7.0001, 7.9929], 1e-4),
    Column(2, [15, 7], [5, 4.6], [15.0351, 7.0001, 4.6016], 1e-4),
    Column(2, [15, 7], [5, 4.6], [15.3714, 7.001, 4.6146], 1e-3),
    Column(4, [10, 7, 4], [20, 15, 13], [10.0307, 7.2731, 4.0001, 15.1933, 13.0488], 1e-4),
    Column(4, [10, 7, 4], [20, 15, 13], [10.423, 7.6933, 4.001, 16.2958, 12.9653], 1e-3),
    Column(4, [4, 5, 1], [4, 3.8, 1], [4.2136, 5.0002, 1.0001, 3.7468, 1], 1e-4),
    Column(4, [4, 5, 1], [4, 3.8, 1], [4.5122, 4.9955, 1.001, 3.6303, 0.9984], 1e-3),
    Column(4, [4, 5, 1], [4, 1.2, 1], [4.0001, 4.7976, 1.0001, 1.2261, 0.9947], 1e-4),
    Column(4, [4, 5, 1], [4, 1.2, 1], [4.0053, 4.7888, 1.001, 1.1991, 0.9912], 1e-3),
    Column(4, [8, 2, 5], [0.9, 0.6, 0.3], [8.0263, 2.0486, 5.0001, 0.6029, 0.2985], 1e-4),
    Column(
        6, _FOUR, [5.2, 3.8, 2.5, 1.2], [5.0369, 8.1152, 5.9956, 10, 3.752, 2.5229, 1.2007], 1e-4
    ),
    Column(
        6, _FOUR, [5.2, 3.8, 2.5, 1.2], [5.1971, 8.357, 5.8726, 10, 3.5874, 2.4738, 1.2127], 1e-3
    ),
    Column(6, _FOUR, [7, 6.2, 1.8, 1], [5.043, 8.0007, 5.9911, 10, 6.1881, 1.7979, 1.0007], 1e-4),
    Column(
        6, _FOUR, [7.5, 2.4, 1.7, 1], [5.0011, 8.3245, 6.0363, 10, 2.3657, 1.7603, 0.9989], 1e-4
    ),
    Column(
        6, _FOUR, [7.5, 6.4, 5.3, 1], [5.0021, 7.7782, 5.9997, 10, 6.4472, 5.2356, 1.0001], 1e-4
    ),
    Column(
        6, _FOUR, [7.5, 6.4, 5.3, 1], [6.1799, 7.4567, 5.9922, 10, 5.0568, 4.4969, 1.0015], 5e-3
    ),
    Column(6, _FOUR, [8, 7.1, 6, 5.2], [5.2246, 7.3716, 5.6422, 10, 7.1332, 5.5113, 5.1684], 1e-4),
    Column(
        6, _FOUR, [4.5, 3.3, 2.3, 1.1], [5.0721, 7.8455, 5.9527, 10, 3.289, 2.2177, 1.1031], 1e-4
    ),
]


def all_pairs(side: int = 7, reach: float = 15.0) -> tuple[np.ndarray, np.ndarray]:
    """Every unordered pair of a square grid of sensors, self-pairs included: 1,225 by default."""
    line = np.linspace(-reach, reach, side)
    sensors = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    first, second = np.triu_indices(len(sensors))
    return sensors[first], sensors[second]
