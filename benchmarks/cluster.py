"""Fit Parquet files on workers limited to 1 GB each: python benchmarks/cluster.py [rows] [groups]

Two smooths and a random intercept, with every group spread over all the files. The files go in a
temporary folder. Each fit gets a fresh local cluster, whose kernels are warmed on a few rows first.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy.special import expit

import spvmp
from spvmp.cluster import partitions

FILE_ROWS = 500_000
FORMULA = "{} ~ s(x1) + s(x2) + (1 | id)"
GROUP_SD = 0.5


def curve(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x)


def write(folder: Path, n_rows: int, n_groups: int) -> None:
    rng = np.random.default_rng(0)
    effects = rng.normal(0, GROUP_SD, n_groups)
    for place in range(n_rows // FILE_ROWS):
        (x1, x2), group = rng.uniform(size=(2, FILE_ROWS)), rng.integers(n_groups, size=FILE_ROWS)
        eta = curve(x1) + 4 * (x2 - 0.5) ** 2 - 0.5 + effects[group]
        responses = {"gaussian": rng.normal(eta), "logistic": rng.uniform(size=FILE_ROWS) < expit(eta)}
        pd.DataFrame({"x1": x1, "x2": x2, "id": group, **responses}).to_parquet(
            folder / f"{place:04}.parquet"
        )


def peak_megabytes() -> float:
    """This process's. Linux passes ru_maxrss on to a child, so it is asked for the high-water mark."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


class Passes:
    """Records each pass: its seconds, the bytes that one worker is sent, and the bytes that all return."""

    def __init__(self) -> None:
        self.records: list[tuple[float, int, int]] = []
        self._pack, self._compute, self._sent = partitions.pack, partitions._compute, 0

    def pack(self, value: object) -> bytes:
        payload = self._pack(value)
        self._sent += len(payload)
        return payload

    def compute(self, tasks: list) -> tuple:
        start, totals = time.perf_counter(), self._compute(tasks)
        self.records.append((time.perf_counter() - start, self._sent, sum(map(len, totals))))
        self._sent = 0
        return totals


def measure(folder: Path, family: str, n_workers: int) -> float:
    options = {"threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1", "dashboard_address": None}
    formula, passes = FORMULA.format(family), Passes()
    with LocalCluster(n_workers=n_workers, **options) as cluster, Client(cluster) as client:
        few = pd.read_parquet(folder / "0000.parquet")[:100_000].assign(id=lambda rows: rows.id % 50)
        spvmp.fit(formula, dd.from_pandas(few, 2), family)
        workers = set(client.nthreads())
        with patch.multiple(partitions, pack=passes.pack, _compute=passes.compute):
            start = time.perf_counter()
            fit = spvmp.fit(formula, dd.read_parquet(folder), family, progress=False)
            seconds = time.perf_counter() - start
        peaks = client.run(peak_megabytes)
    times, sent, returned = np.transpose(passes.records)
    found = fit.term("s(x1)")
    print(f"{family}, {n_workers} worker(s): {seconds:.1f} s; {len(times)} passes took {times.sum():.1f} s")
    print("  seconds by pass:", *times.round(1))
    print("  MB to each worker:", *(sent / 1e6).round(1))
    print("  MB from all workers:", *(returned / 1e6).round(1))
    print(f"  peak MB: workers {max(peaks.values()):.0f}, client and scheduler {peak_megabytes():.0f} so far")
    print(f"  workers restarted: {len(workers - set(peaks))}; converged: {fit.converged}")
    print(f"  sd between groups {fit.parameters()['mean']['sd(Intercept | id)']:.4f} (true {GROUP_SD})")
    print(f"  largest error of s(x1) {np.abs(found['mean'] - curve(found['x1'])).max():.4f}", flush=True)
    return seconds


def main(n_rows: int = 50_000_000, n_groups: int = 100_000) -> None:
    # By default Dask's workers return each freed array to the system, and then pay to have it back.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), n_rows, n_groups)
        size = sum(file.stat().st_size for file in Path(name).iterdir())
        print(f"{n_rows:,} rows, {n_groups:,} groups, {size / 1e6:,.0f} MB of Parquet")
        for family in "gaussian", "logistic":
            two, one = (measure(Path(name), family, n_workers) for n_workers in (2, 1))
            print(f"{family}: speed-up {one / two:.2f}", flush=True)


if __name__ == "__main__":
    main(*(int(float(argument)) for argument in sys.argv[1:]))
