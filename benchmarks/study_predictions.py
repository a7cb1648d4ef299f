"""The coverage of a Cox model's predicted risks, at a skewed covariate's middle and in its tail.

Usage: python benchmarks/study_predictions.py [replicates]
"""

import sys

import numpy as np
import pandas as pd

import eeq
from eeq.models import Cox

N, TIME, NEW = 100, 0.2, pd.DataFrame({"x": [0.0, 3.0]}, index=["middle", "tail"])
truth = 1 - np.exp(-TIME * np.exp(0.8 * NEW.x.to_numpy()))
stack, random = eeq.Stack(cox=Cox("x", time="time", event="event")), np.random.default_rng(0)

found = {"sandwich": [], "jackknife, Satterthwaite": [], "noted": []}
for _ in range(int(sys.argv[1]) if len(sys.argv) > 1 else 1000):
    x, end = random.exponential(size=N) - 1, random.uniform(0, 3, N)
    time = random.exponential(np.exp(-0.8 * x))
    fit = stack.fit({"x": x, "time": np.minimum(time, end), "event": time < end})
    fits = fit, fit.corrected("jackknife", df="satterthwaite")
    tables = [each.predict("cox", NEW, times=TIME) for each in fits]
    for rule, table in zip(found, tables, strict=False):
        found[rule].append((table.lower.to_numpy() <= truth) & (truth <= table.upper.to_numpy()))
    found["noted"].append(["Few units" in repr(tables[0])] * len(NEW))
print(pd.DataFrame({name: np.mean(each, axis=0) for name, each in found.items()}, NEW.index))
