"""Simulated cohorts with a known structural model, for the tests of g-estimation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from eeq.estimators import g_estimation
from eeq.simulation import present_rows

VISITS = 6
COLUMNS = {"id": "id", "start": "start", "stop": "stop", "event": "death"}
FEW_SIZES = pytest.mark.padded_to(4096, 6144, 19_968)


def start_if_ill(random, now):
    return np.maximum(now["last"], random.random(len(now["L"])) < expit(-2 + 1.5 * now["L"]))


def on_and_off(random, now):
    return random.random(len(now["L"])) < expit(-1.5 + 1.5 * now["L"] + 1.5 * now["last"])


def weibull_life(random, n):
    return 5 * random.weibull(1.5, n)


def cohort(n, treat, log_rate, *, other=None, leave=None, seed=0, life=weibull_life, ends=(5, 6)):
    """Illness `L` marks a short untreated life, and treatment `A` in the last row prevents it."""
    random = np.random.default_rng(seed)
    life, end = life(random, n), random.uniform(*ends, n)
    zero, left, alive, rows = np.zeros(n), life.copy(), np.ones(n, bool), []
    now = {"id": np.arange(n), "end": end, "L": zero, "A": zero, "Z": zero}
    now |= {"arm": random.integers(0, 2, n), "life": life}
    for m in range(VISITS):
        now["last"], now["start"] = now["A"], zero + m
        ill = random.random(n) < expit(0.5 - np.log(life) + now["L"] - now["last"])
        now["L"] = ill * float(m > 0)
        now["A"] = zero + treat(random, now)
        now["Z"] = zero + (other(random, now) if other else 0)
        rate = np.exp(log_rate(now))
        lost = m + (random.exponential(1 / leave(now)) if leave else np.inf)
        stop = np.minimum(np.minimum(m + 1, end), np.minimum(m + left / rate, lost))
        now |= {"stop": stop, "death": 1 * (stop == m + left / rate)}
        rows.append(pd.DataFrame(now)[alive])
        left, alive = left - rate, alive & (stop == m + 1) & (stop < end)
    return pd.concat(rows, ignore_index=True)


def two_visits(key, n):
    """A history so short that a model of it can be saturated. V predicts life, not treatment."""
    u = jax.random.uniform(key, (5, n, 1))
    v, first = 1.0 * (u[0] < 0.5), 1.0 * (u[1] < expit(-1.5))
    life = (0.8 + 1.2 * v) * (-jnp.log1p(-u[2])) ** (1 / 2.5)
    ill = 1.0 * (u[3] < jax.nn.sigmoid(8 - 5 * life - first))
    second = 1.0 * (u[4] < jax.nn.sigmoid(-1.5 + 3 * ill + first))
    rate, later = jnp.exp(-0.3 * first), jnp.exp(-0.3 * second)
    death = jnp.where(life < rate, life / rate, 1 + (life - rate) / later)
    start, stop = np.array([[0.0, 1]]), jnp.minimum(death, np.array([[1.0, 3]]))
    columns = {"id": np.arange(n)[:, None], "V": v, "end": 3.0, "start": start, "stop": stop}
    columns |= {"L": ill * start, "A": jnp.hstack([first, second]), "death": 1 * (stop == death)}
    return present_rows(columns, present=stop > start)


def stack(**options):
    defaults = {"treatment": "A", "end_of_follow_up": "end", "propensity": "L + lag(A)"}
    return g_estimation(**(COLUMNS | defaults | {"model": "intermittent"} | options))


def assert_recovers(fit, truth, block="psi", *, se):
    """Within 3 standard errors, which are small enough for that to mean something."""
    table = fit.summary(block)
    assert (table.se < se).all(), table
    assert (np.abs(table.estimate - truth) < 3 * table.se).all(), table


def survival(rows, times):
    last = rows.groupby("id").last()
    return [np.mean((last.stop > t) | (last.death == 0)) for t in times]


def courses(key, n):
    """Treatment follows a low outcome. It adds 1 - V/2 at once, and half that later."""
    keys = iter(jax.random.split(key, 14))
    level = 10 + jax.random.normal(next(keys), (n,))
    v, stays = jax.random.bernoulli(next(keys), 0.5, (n,)) * 1.0, jnp.ones(n, bool)
    before, lasting, rows = level, 0, []
    for t in range(4):
        a = jax.random.bernoulli(next(keys), jax.nn.sigmoid(10 - before)) * 1.0
        y = level - t + lasting + a * (1 - v / 2) + jax.random.normal(next(keys), (n,))
        columns = {"id": jnp.arange(n), "t": jnp.full(n, t), "A": a, "V": v, "y": y}
        rows.append(columns | {"before": before, "seen": stays})
        stays &= jax.random.bernoulli(next(keys), jax.nn.sigmoid(y + t - 9 + a))
        before, lasting = y, lasting + a * (1 - v / 2) / 2
    return {name: jnp.concatenate([row[name] for row in rows]) for name in rows[0]}
