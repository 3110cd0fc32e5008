"""Touchstone files to scattering parameters.

`skrf.Network(path)` is never used: it first tries to unpickle the file.
"""

import io
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Complex128, Float64, Inexact

from jaxinv.core import _checks
from jaxinv.io._messages import reading
from jaxinv.io._text import MEGABYTE, decode, read_bytes
from jaxinv.io._touchstone_text import count_ports, sort_lines, tidy_text

MAX_BYTES = 200 * MEGABYTE


@dataclass(frozen=True, eq=False)
class Sweep:
    """Scattering parameters against frequency.

    Attributes:
        frequency: Hertz, increasing, as sampled: DC is not added and nothing is interpolated.
        s: `s[:, i, j]` is the wave out of port i + 1 for a unit wave into port j + 1.
        z0: The reference impedance in ohms. It is real and the same at all frequencies unless a
            field solver wrote its own port impedances into the file.
    """

    frequency: Float64[np.ndarray, " frequency"]
    s: Complex128[np.ndarray, "frequency port port"]
    z0: Inexact[np.ndarray, "frequency port"]


def read_touchstone(
    path: str | os.PathLike[str],
    *,
    ports: int | None = None,
    reference: float | None = None,
    encoding: str | None = None,
) -> Sweep:
    """Read a Touchstone file of version 1 or 2. Y, Z, G and H parameters are converted to S.

    Args:
        path: The file, of at most 200 MB.
        ports: The number of ports, for a version 1 file whose name does not end in `.sNp`.
        reference: Renormalise every port to this resistance in ohms.
        encoding: The text encoding, if it is neither marked, UTF-8 nor Windows-1252.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message names the line or the option.
    """
    from skrf import network
    from skrf.io.touchstone import Touchstone

    if ports is not None:
        _checks.count("ports", ports)
    if reference is not None:
        _checks.positive("reference", reference)
    path = Path(path)
    with reading(path) as notes, np.errstate(all="ignore"):
        parts = sort_lines(decode(read_bytes(path, MAX_BYTES), encoding).content)
        ports = count_ports(parts, path, ports)
        tidy = io.StringIO(tidy_text(parts, ports))
        tidy.name = "tidy.ts"
        try:
            parsed = Touchstone(tidy)
        except ValueError:  # all else has been checked
            raise ValueError("the reference or port impedances are malformed.") from None
        frequency, s, z0 = parsed.f, parsed.s, np.asarray(parsed.z0, complex)
        if z0.shape != s.shape[:2] or not np.all(np.isfinite(z0) & (z0.real >= 0) & (z0 != 0)):
            raise ValueError("the reference impedance must be positive, and given for every port.")
        if (parameter := parts.options["parameter"]) != "s":
            # Version 1 stores them relative to the reference, version 2 in ohms and siemens.
            relative = parts.keywords.get("version", "1").startswith("1")
            s = _to_scattering(s, parameter, np.ones_like(z0) if relative else z0)
        if not (finite := np.isfinite(s).all(axis=(1, 2))).all():
            raise ValueError(f"the data at {frequency[~finite][0]:g} Hz are not finite.")
        if reference is not None and np.any(z0 != reference):
            s = network.renormalize_s(s, z0, reference, parsed.s_def or "power")
            z0 = np.full_like(z0, reference)

        distinct, first, inverse = np.unique(frequency, return_index=True, return_inverse=True)
        if np.any(s != s[first][inverse]):  # the segments of a sweep often share their ends
            notes.append("some frequencies are listed twice; the first values are kept.")
        return Sweep(distinct, s[first], z0[first] if z0.imag.any() else z0.real[first])


def _to_scattering(
    matrix: Complex128[np.ndarray, "frequency port port"],
    parameter: str,
    z0: Complex128[np.ndarray, "frequency port"],
) -> Complex128[np.ndarray, "frequency port port"]:
    """S = σ (M + 1)⁻¹ (M − 1), with σ = 1 at ports driven by current and −1 by voltage.

    scikit-rf converts G and H through Z, which a series element does not have.
    """
    ports = z0.shape[1]
    if parameter in "gh" and ports != 2:
        raise ValueError(f"{parameter.upper()}-parameters need two ports, not {ports}.")
    if z0.imag.any():
        raise ValueError(f"{parameter.upper()}-parameters need a real reference impedance.")
    sign = np.array({"z": [1] * ports, "y": [-1] * ports, "h": [1, -1], "g": [-1, 1]}[parameter])
    scale = z0.real ** (-sign / 2)
    relative = scale[:, :, None] * matrix * scale[:, None, :]
    return sign[:, None] * np.linalg.solve(relative + np.eye(ports), relative - np.eye(ports))
