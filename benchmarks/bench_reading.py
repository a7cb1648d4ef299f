"""`eeq.read` beside `pandas.read_csv`, on a million rows and 20 columns."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from harness import report

import eeq

N, DISTINCT = 1_000_000, 100_000


def tables():
    random = np.random.default_rng(0)
    reals = {f"x{j}": random.normal(size=DISTINCT) for j in range(20)}
    flags = {f"b{j}": random.integers(0, 2, DISTINCT) for j in range(7)}
    words = {f"g{j}": random.choice(["placebo", "low", "high"], DISTINCT) for j in range(3)}
    measured = pd.DataFrame(reals).iloc[:, :10].round(3)
    yield "numbers in full precision", pd.DataFrame(reals)
    cohort = measured.mask(measured > 2).assign(**flags, **words)
    yield "a cohort with gaps and labels", cohort
    # Each copy of the rows puts its own digit in the place of #.
    yield "with a million text ids", cohort.assign(x0=[f"P#{i:05}" for i in range(DISTINCT)])
    codes = random.integers(2**62, size=DISTINCT)
    yield "with a million hexadecimal ids", cohort.assign(x0=[f"{x:016x}-#" for x in codes])


def cpu_seconds(read, path):
    start = time.process_time()
    assert read(path).shape == (N, 20)
    return time.process_time() - start


if __name__ == "__main__":
    for name, frame in tables():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.csv")
            header, _, rows = frame.to_csv(index=False, lineterminator="\n").partition("\n")
            copies = (rows.replace("#", str(copy)) for copy in range(N // DISTINCT))
            path.write_text(f"{header}\n{''.join(copies)}")
            runs = [[cpu_seconds(read, path) for read in (eeq.read, pd.read_csv)] for _ in range(2)]
        ours, theirs = np.min(runs, axis=0)
        measured = f"{ours:.2f} s of CPU, {ours / theirs:.1f} times pandas' {theirs:.2f} s"
        report(name, measured, "at most 3 times", ours <= 3 * theirs)
