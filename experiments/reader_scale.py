"""Time and peak memory of the readers at the usual file size and at ten times that."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lasio
import numpy as np
import openpyxl
import segyio
from skrf.io.touchstone import Touchstone

from experiments._harness import print_table, run
from jaxinv import io
from jaxinv.io._segy import SegyReader


@dataclass
class Config:
    factor: int
    las_rows: int  # of 20 curves
    segy_traces: int  # of 1,500 IBM floats
    touchstone_frequencies: int  # of two ports
    table_rows: int  # in soundings of 30 readings


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).random(shape)


def write_las(path: Path, rows: int) -> None:
    curves = ["DEPT.M", "DT.US/M", "RHOB.K/M3", *(f"C{index}." for index in range(17))]
    header = ["~V", "VERS. 2.0 :", "WRAP. NO :", "~W", "NULL. -999.25 :", "~C"]
    header += [*(f"{curve} :" for curve in curves), "~A"]
    values = 200 + 300 * noise(rows, 20)
    values[:, 0] = np.linspace(0, 4000, rows)
    values[:, 2] += 2000
    np.savetxt(path, values, "%11.4f", header="\n".join(header), comments="")


def write_segy(path: Path, traces: int) -> None:
    segyio.tools.from_array2D(path, (noise(traces, 1500) - 0.5).astype(np.float32))


def write_touchstone(path: Path, frequencies: int) -> None:
    values = np.column_stack([np.arange(frequencies), noise(frequencies, 8) - 0.5])
    np.savetxt(path, values, "%13.7f", header="MHz S RI R 50")


def write_table(path: Path, rows: int) -> None:
    site, step = np.divmod(np.arange(rows), 30)
    values = np.column_stack([site, 2 * 1.2**step, np.full(rows, 0.5), 10 + 900 * noise(rows)])
    titles = ["Sounding", "AB/2", "MN/2", "rho"]
    if path.suffix == ".csv":
        np.savetxt(path, values, "%g", ",", header=",".join(titles), comments="")
        return
    book = openpyxl.Workbook()
    for row in [titles, *values.tolist()]:
        book.active.append(row)
    book.save(path)


def stream_segy(path: Path) -> None:
    with SegyReader(path) as file:
        for start in range(0, file.count, file.block_traces):
            file.read(start, start + file.block_traces)


def segyio_traces(path: Path) -> np.ndarray:
    with segyio.open(path, ignore_geometry=True) as file:
        return file.trace.raw[:]


def genfromtxt(path: Path) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", names=True)


def measure(read: Callable[[Path], Any], path: Path) -> np.ndarray:
    """Processor seconds and peak megabytes, in separate runs since tracing is slow."""
    start = time.process_time()
    read(path)
    seconds = time.process_time() - start
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def main(config: Config) -> None:
    cases = [
        ("well.las", write_las, config.las_rows, io.read_las, lasio.read),
        ("line.sgy", write_segy, config.segy_traces, io.read_segy, segyio_traces),
        ("streamed.sgy", write_segy, config.segy_traces, stream_segy, segyio_traces),
        (
            "board.s2p",
            write_touchstone,
            config.touchstone_frequencies,
            io.read_touchstone,
            Touchstone,
        ),
        ("survey.csv", write_table, config.table_rows, io.read_soundings, genfromtxt),
        ("survey.xlsx", write_table, config.table_rows, io.read_soundings, openpyxl.load_workbook),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, write, size, read, peer in cases:
            write(path := Path(folder, name), size)
            read(path)  # loads the libraries
            usual = measure(read, path)
            write(path, config.factor * size)
            large = measure(read, path)
            ratios = [*(large / usual), *(large / measure(peer, path))]
            rows.append([name, path.stat().st_size / 1e6, *large, *ratios])
    header = ["file", "MB", "seconds", "peak MB", "time / usual", "memory / usual"]
    header += ["time / peer", "memory / peer"]
    print_table(f"Files of {config.factor} times the usual size", header, rows)


if __name__ == "__main__":
    run(main, Config)
