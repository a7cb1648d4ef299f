"""What the benchmarks share: fresh processes, R, and the lines of the report."""

import concurrent.futures
import json
import multiprocessing
import os
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock


def timed(fn, *args):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = fn(*args)
    return time.perf_counter() - start, result


def peak_memory():
    """The most that this process has held so far, in GB."""
    # Unlike ru_maxrss, this starts afresh in a new process. It is Linux's.
    peak = re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
    return int(peak[1]) * 1024 / 1e9


def _with_peak(fn, args):
    return fn(*args), peak_memory()


def isolated(fn, *args, cache=None, env=None):
    """Call a module-level function in a new process. Gives its result and peak memory in GB.

    The compilation cache is the folder `cache`, or else an empty one.
    """
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, {"EEQ_CACHE_DIR": str(cache or empty), **(env or {})}),
        concurrent.futures.ProcessPoolExecutor(1, context) as pool,
    ):
        return pool.submit(_with_peak, fn, args).result()


def run_r(code, frame=None):
    """Run R code on the data frame `d`. Gives its list `out` with `peak` in GB; None without R."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        if frame is not None:
            frame.to_csv(Path(folder, "d.csv"), index=False)
            code = f'd <- read.csv("d.csv", colClasses = "numeric")\n{code}'
        code += """
        status <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
        out$peak <- as.numeric(gsub("[^0-9]", "", status)) * 1024 / 1e9
        jsonlite::write_json(out, "out.json", digits = NA, auto_unbox = TRUE)
        """
        Path(folder, "job.R").write_text(code)
        subprocess.run(["Rscript", "job.R"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return json.loads(Path(folder, "out.json").read_text())


def report(what, measured, target=None, met=None):
    """Print one figure, and how it stands against its target."""
    verdict = "" if met is None else f"  [{'met' if met else 'MISSED'}: {target}]"
    print(f"  {what}: {measured}{verdict}", flush=True)
