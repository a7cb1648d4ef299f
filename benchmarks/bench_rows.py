"""A user's own logistic score, row by row, with 50 parameters on a million rows."""

import numpy as np
import pandas as pd
from harness import isolated, report, timed

N, P = 1_000_000, 50


def run(n):
    import jax

    import eeq

    random = np.random.default_rng(0)
    names = [f"x{j}" for j in range(P)]
    frame = pd.DataFrame({name: random.normal(size=n) for name in names})
    frame["y"] = random.random(n) < 1 / (1 + np.exp(-0.5 * frame.x0))

    def score(beta, data):
        x = data[names]
        return x * (data["y"] - jax.nn.sigmoid(x @ beta))[:, None]

    stack = eeq.Stack(beta=eeq.Equation(score, np.zeros(P)))
    seconds, table = timed(lambda: stack.fit(frame).summary())
    assert (np.abs(table.estimate - 0.5 * (np.arange(P) == 0)) < 5 * table.se).all()
    return seconds


if __name__ == "__main__":
    seconds, peak = isolated(run, N)
    report(f"n = {N:,}, {P} parameters", f"{seconds:.3g} s, {peak:.2f} GB", "under 3 GB", peak < 3)
