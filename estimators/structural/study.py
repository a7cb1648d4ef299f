"""A trial like ACTG 002, in which pneumonia confounds prophylaxis and is prevented by it."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from eeq import Stack, simulate
from eeq.estimators.structural.estimator import g_estimation
from eeq.extend import Either, Summary
from eeq.models import Cox
from eeq.simulation import present_rows

SUBJECTS = 562
EFFECTS = (0.0, -0.4)
# Times are in months.
MEAN_LIFE = 20
FOLLOW_UP = (23, 35)
# The hazard of pneumonia at the mean untreated lifetime, and its ratio under prophylaxis.
PNEUMONIA = (0.05, 0.25)
# The hazard of starting prophylaxis, and its ratio after pneumonia.
PROPHYLAXIS = (0.04, 3.0)


def generate(rng: np.random.Generator, n: int, psi: float = -0.4) -> pd.DataFrame:
    """Start-stop rows, cut where pneumonia (`pcp`) occurs and where prophylaxis starts.

    The untreated lifetime is exponential, so ψ is also the log of the causal rate ratio.
    """
    life, end = rng.exponential(size=n), rng.uniform(*FOLLOW_UP, n)
    pcp, begin = rng.exponential(size=(2, n))
    return _rows(np, end, life, pcp, begin, psi)


def trial(key: Array, n: int, psi: float = -0.4) -> Any:
    """The same from a JAX key, so that a study is compiled."""
    first, second = jax.random.split(key)
    end = jax.random.uniform(first, (n,), minval=FOLLOW_UP[0], maxval=FOLLOW_UP[1])
    life, pcp, begin = jax.random.exponential(second, (3, n))
    return _rows(jnp, end, life, pcp, begin, psi)


def _rows(xp: Any, end: Either, life: Either, pcp: Either, begin: Either, psi: float) -> Any:
    """`life`, `pcp` and `begin` come as standard exponential draws."""
    life, pcp, begin = MEAN_LIFE * life, life / PNEUMONIA[0] * pcp, begin / PROPHYLAXIS[0]
    # Whichever comes first changes the other's hazard from then on.
    pcp, begin = (
        xp.where(begin < pcp, begin + (pcp - begin) / PNEUMONIA[1], pcp),
        xp.where(pcp < begin, pcp + (begin - pcp) / PROPHYLAXIS[1], begin),
    )
    death = xp.where(begin < life, begin + (life - begin) * xp.exp(-psi), life)
    cuts = xp.stack([0 * end, xp.minimum(pcp, begin), xp.maximum(pcp, begin), end], axis=1)
    cuts = xp.minimum(cuts, xp.minimum(death, end)[:, None])
    start, stop = cuts[:, :-1], cuts[:, 1:]
    columns = {"id": xp.arange(len(end))[:, None], "start": start, "stop": stop}
    columns |= {"end": end[:, None], "death": 1 * (stop == death[:, None])}
    columns |= {"pcp": 1 * (start >= pcp[:, None]), "treated": 1 * (start >= begin[:, None])}
    return present_rows(columns, present=stop > start)


def estimator(**options: object) -> Stack:
    """G-estimation for the rows of `generate`."""
    columns = {"id": "id", "start": "start", "stop": "stop", "event": "death"}
    defaults = {"treatment": "treated", "end_of_follow_up": "end", "propensity": "pcp"}
    return g_estimation(**(columns | defaults | options))  # type: ignore[arg-type]


def design() -> dict[str, Any]:
    """The study, as arguments of `simulate`."""
    covariates = {"Cox": "treated", "Cox, adjusted": "treated + pcp"}
    stacks = {
        name: Stack(cox=Cox(formula, entry="start", time="stop", event="death"))
        for name, formula in covariates.items()
    }
    stacks["g-estimation"] = estimator()

    def truth(psi: float) -> dict[str, dict[str, float]]:
        return {name: {"cox[treated]" if name in covariates else "psi": psi} for name in stacks}

    settings = {"n": SUBJECTS, "scenarios": {"psi": list(EFFECTS)}, "cluster": "id"}
    return {"generate": trial, "stacks": stacks, "truth": truth} | settings


def reproduce(*, replicates: int = 500, seed: int = 0) -> pd.DataFrame:
    """Cox regression and g-estimation, in a trial like ACTG 002 (Robins et al.).

    Args:
        replicates: The number of trials of 562 subjects, for each effect.
        seed: Fixes the data.
    """
    found = simulate(**design(), replicates=replicates, seed=seed).performance()
    columns = ["bias", "bias_mcse", "empirical_se", "model_se", "coverage", "failures"]
    rows = found.reset_index().rename(columns={"stack": "method"})
    table = Summary(rows.set_index(["truth", "method"])[columns].round(4))
    table.attrs["notes"] = (
        f"{replicates:,} trials of {SUBJECTS} for each true log rate ratio. Coverage is of 95% "
        f"sandwich intervals, with a Monte Carlo error near {math.sqrt(0.0475 / replicates):.3f}.",
        "Cox regression is biased with or without adjusting for pneumonia, even with no effect.",
        *found.attrs["notes"],
    )
    return table
