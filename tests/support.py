"""Helpers that the tests share."""

import contextlib
import json
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd

from eeq.base.pytree import flatten
from eeq.engine.estimates import Estimates
from eeq.engine.problem import Problem
from eeq.engine.weight_checks import Bench
from eeq.graph import nodes
from eeq.graph.programs import cropped

DATA = Path(__file__).parent / "data"


def frame(name):
    return pd.read_csv(DATA / f"{name}.csv")


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def assert_matches_refits(stack, data, *blocks, units=(0, 1, 2), unit=None, rtol=1e-5, **options):
    """The influence values equal central differences of whole refits in one unit's weight.

    `unit` is the column of subjects or clusters; without it, `units` are row labels.
    """
    base = data[options.pop("weights")] if "weights" in options else 1.0
    labels = data.index if unit is None else data[unit]

    def fit(factor):
        return stack.fit(data.assign(perturbed=base * factor), weights="perturbed", **options)

    centre = fit(1.0)
    influence = centre.influence(*blocks)
    for label in units:
        step = 1e-4 * np.asarray(labels == label)
        change = (fit(1 + step).params - fit(1 - step).params)[influence.columns] / 2e-4
        np.testing.assert_allclose(
            influence.loc[label] / influence.std(), centre.n * change / influence.std(), rtol, rtol
        )


def assert_is_sandwich(fit):
    inverse = np.linalg.inv(fit.bread)
    scale = np.outer(fit.se, fit.se) + 1e-30
    np.testing.assert_allclose(
        inverse @ fit.meat.values @ inverse.T / scale, fit.cov / scale, atol=1e-7
    )


_events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: _events.append(name))
jax.monitoring.register_event_listener(lambda name, **_: _events.append(name))


@contextlib.contextmanager
def compilations():
    """Gives a list that, after the block, has an entry for each program compiled or loaded."""
    first, found = len(_events), []
    yield found
    found += [
        name
        for name in _events[first:]
        if name.endswith(("backend_compile_duration", "cache_hits"))
    ]


def assert_passes_as_a_users(fit):
    """Trace a fit's blocks as if a user had written them, and test their use of the weights."""
    estimates = Estimates.of(fit)
    with mock.patch.object(nodes, "known_digest", lambda *_, **__: None):
        old = estimates.problem
        problem = Problem.pose(old.plan.blocks, old.table, old.options, pad=False)
    bench, rows = Bench(problem), problem.table.n
    theta = dict(estimates.point.theta)
    for name, node in problem.plan.nodes.items():
        if node.size and node.size != len(theta[name]):
            padded = estimates.nodes[name].layout.fold(theta[name])
            theta[name] = flatten(jax.tree.map(lambda x: cropped(x, old.table.size, rows), padded))
    assert bench.programs and bench.misuses(theta) == []
