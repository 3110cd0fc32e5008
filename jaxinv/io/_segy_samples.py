"""The sample formats of SEG-Y."""

from typing import Literal

import numpy as np
from jaxtyping import Float64, UInt8, UInt32

from jaxinv.io._messages import option

ByteOrder = Literal["big", "little"]

FORMAT_CODES = {
    1: "ibm32", 2: "int32", 3: "int16", 5: "float32", 6: "float64", 7: "int24", 8: "int8",
    9: "int64", 10: "uint32", 11: "uint16", 12: "uint64", 15: "uint24", 16: "uint8",
}  # fmt: skip

# What the top byte of an IBM float multiplies its 24-bit fraction by.
_IBM_SCALE = np.outer([1.0, -1.0], 16.0 ** (np.arange(128) - 64) / 2**24).ravel()


def sample_bytes(sample_format: str) -> int:
    return int(sample_format.lstrip("abfilmnotu")) // 8


def decode_samples(
    raw: UInt8[np.ndarray, "trace bytes"], sample_format: str, byte_order: ByteOrder
) -> Float64[np.ndarray, "trace time"]:
    if sample_format == "ibm32":
        return _from_ibm(_view(raw, "uint32", byte_order))
    if sample_format.endswith("24"):
        # Widen to 32 bits with a zero as the lowest byte, which leaves the sign where it belongs.
        lowest = (0, 1) if byte_order == "big" else (1, 0)
        wide = np.pad(raw.reshape(-1, 3), ((0, 0), lowest))
        values = _view(wide, sample_format.replace("24", "32"), byte_order) / 256
        return values.reshape(len(raw), raw.shape[1] // 3)
    with np.errstate(invalid="ignore"):  # a signalling NaN stays NaN
        return _view(raw, sample_format, byte_order).astype(np.float64)


def check_float_format(
    raw: UInt8[np.ndarray, "trace bytes"], sample_format: str, byte_order: ByteOrder
) -> None:
    """Refuse IEEE floats that the header calls IBM, and the reverse.

    Either mistake gives plausible wiggles with wrong amplitudes. Bits 20 to 23 tell them apart:
    they are never all zero in a normalised IBM float, and are in about one IEEE float in twelve.
    """
    if sample_format not in ("ibm32", "float32"):
        return
    words = _view(raw, "uint32", byte_order)
    distinct = np.unique(words[(words & 0xFFFFFF) != 0])
    both_signs = 0.2 < np.mean(distinct >> 31) < 0.8 if distinct.size else False
    if distinct.size < 500 or not both_signs or np.unique(distinct >> 24 & 0x7F).size < 3:
        return  # too little variety to judge
    unnormalised = np.mean(distinct & 0xF00000 == 0)
    if sample_format == "float32":
        other, suspect = "ibm32", unnormalised == 0
    else:
        # Old field files are unnormalised too, but those are smoother when read as IBM.
        as_ieee = decode_samples(raw, "float32", byte_order)
        other = "float32"
        suspect = 0.02 < unnormalised < 0.2 and _roughness(as_ieee) < 0.8 * _roughness(
            _from_ibm(words)
        )
    if suspect:
        raise ValueError(
            f"the header says that the samples are {sample_format}, but they look like {other}; "
            f"say which with {option('sample_format')}."
        )


def _view(raw: UInt8[np.ndarray, "trace bytes"], dtype: str, byte_order: ByteOrder) -> np.ndarray:
    return raw.view(np.dtype(dtype).newbyteorder(byte_order))


def _from_ibm(words: UInt32[np.ndarray, "trace time"]) -> Float64[np.ndarray, "trace time"]:
    """± fraction · 16^(exponent − 64): exact in float64, whether normalised or not."""
    values = _IBM_SCALE[words >> 24] * (words & 0xFFFFFF)
    # Some converters write zero as ±2⁻¹²⁷, which would hide muted zones and dead traces.
    return np.where(abs(values) < 2.0**-126, 0.0, values)


def _roughness(traces: Float64[np.ndarray, "trace time"]) -> float:
    """The mean second difference over the mean amplitude; NaN if any sample is not finite."""
    with np.errstate(all="ignore"):
        return float(np.abs(np.diff(traces, 2)).sum() / np.abs(traces).sum())
