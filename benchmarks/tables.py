"""Time and memory to import a field table, against NumPy's bare reader and against the size of the data.

python dev.py python benchmarks/tables.py
"""

import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import scanner

_BYTES_A_ROW = 6 * 8 + 1  # six numbers and a component


def write_table(path: Path, rows: int, continental: bool) -> None:
    rng = np.random.default_rng(0)
    index = rng.permutation(rows)
    columns = [index % 100 * 1e-3, index // 1000 * 1e-3, 1e9 + index // 100 % 10 * 1e7, *rng.normal(size=(2, rows))]
    header = "x_m,y_m,z_m,frequency_hz,component,real,imag"
    np.savetxt(path, np.column_stack(columns), "%.6g,%.6g,0.005,%.0f,Hx,%.9g,%.9g", header=header, comments="")
    if continental:
        path.write_text(path.read_text().translate(str.maketrans(",.", ";,")))


def cpu_s(work: Callable[[], object]) -> float:
    start_s = time.process_time()
    work()
    return time.process_time() - start_s


def peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    print("     rows  style  CPU/s  time/loadtxt  peak/MB  peak/file  peak/data")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        write_table(path, 1000, continental=False)
        scanner.open_scan(path)  # loads the modules
        for rows, continental in ((100_000, False), (1_000_000, False), (1_000_000, True)):
            write_table(path, rows, continental=False)
            bare_s = cpu_s(partial(np.loadtxt, path, delimiter=",", skiprows=1, usecols=(0, 1, 2, 3, 5, 6)))
            if continental:
                write_table(path, rows, continental)
            ours_s, peak = cpu_s(partial(scanner.open_scan, path)), peak_bytes(partial(scanner.open_scan, path))
            print(
                f"{rows:9d}  {'1,5;2' if continental else '1.5,2'}{ours_s:7.2f}{ours_s / bare_s:14.1f}{peak / 1e6:9.0f}"
                f"{peak / path.stat().st_size:11.1f}{peak / rows / _BYTES_A_ROW:11.1f}"
            )


if __name__ == "__main__":
    main()
