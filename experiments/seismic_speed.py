"""The time that `normal.fit` takes on a field line beside PyLops's, and how the command scales."""

import dataclasses
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from pylops.avo.poststack import PoststackInversion

from experiments._harness import data_file, print_table, run
from jaxinv import io
from jaxinv.acoustic import normal


@dataclasses.dataclass
class Config:
    line: str
    noise: float
    contrast: float
    contrast_with_multiples: float
    copies: list[int]
    repeats: int


def clocked(function: Callable[[], Any]) -> tuple[Any, float, float]:
    """The output, the elapsed seconds and the processor seconds of one call."""
    start, used = time.perf_counter(), time.process_time()
    output = jax.block_until_ready(function())
    return output, time.perf_counter() - start, time.process_time() - used


def quickest(function: Callable[[], Any], repeats: int) -> tuple[Any, float, float]:
    return min((clocked(function) for _ in range(repeats)), key=lambda run: run[1])


def against_pylops(config: Config) -> None:
    traces = io.read_segy(data_file(config.line)).traces
    prior = np.full(traces.shape, 5e6)
    rows = []
    for multiples, contrast in ((False, config.contrast), (True, config.contrast_with_multiples)):
        wavelet = np.asarray(normal.spectral_wavelet(traces, samples=41, contrast=contrast))
        options = {"wavelet": wavelet, "noise": config.noise * traces.std(), "prior_width": 12}
        fit = jax.jit(functools.partial(normal.fit, multiples=multiples, **options))
        compiled, compiling, _ = clocked(fit.lower(traces, prior).compile)
        result, *seconds = quickest(functools.partial(compiled, traces, prior), config.repeats)
        name = "fit, multiples" if multiples else "fit, primaries"
        rows.append([name, *seconds, compiling, int(result.ok.sum())])

    peak = np.abs(wavelet).max()
    peer = functools.partial(
        PoststackInversion, traces.T / peak, wavelet / peak / 2, np.log(prior.T)
    )
    warnings.simplefilter("ignore", FutureWarning)
    for name, settings in (
        ("PyLops, dense", {"explicit": True, "epsI": 1e-2}),
        ("PyLops, 20 steps of LSQR", {"damp": 0.1, "iter_lim": 20}),
    ):
        seconds = quickest(functools.partial(peer, **settings), config.repeats)[1:]
        rows.append([name, *seconds, "", ""])
    header = ["method", "seconds", "processor seconds", "compiling", "traces that succeed"]
    print_table(f"{len(traces)} traces of {traces.shape[1]} samples", header, rows)


def scaling(config: Config) -> None:
    """Run the command on copies of the line, once beforehand to fill its compilation cache."""
    content, rows = data_file(config.line).read_bytes(), []
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.sgy"), Path(folder, "out.sgy")
        for copies in [1, *config.copies]:
            source.write_bytes(content[:3600] + copies * content[3600:])
            words = [sys.executable, "-m", "jaxinv", "impedance", str(source), "-o", str(output)]
            start = time.perf_counter()
            with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
                peak = peak_memory(process)
            assert process.returncode == 0
            used = sum(os.times()[2:4])
            rows.append([copies, time.perf_counter() - start, used, peak])
    table = [[a, b, used - last[2], d] for last, (a, b, used, d) in itertools.pairwise(rows)]
    print_table("jaxinv impedance", ["copies", "seconds", "processor seconds", "peak MB"], table)


def peak_memory(process: subprocess.Popen) -> int:
    """Wait for `process`. Read from Linux, as `ru_maxrss` would include the parent's own peak."""
    peak = 0
    while process.poll() is None:
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                peak = int(line.split()[1]) // 1024
        time.sleep(0.05)
    return peak


def main(config: Config) -> None:
    against_pylops(config)
    scaling(config)


if __name__ == "__main__":
    run(main, Config)
