"""Sums, products and lags within subjects."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose

import eeq
from eeq.base.checks import checked


def panel(seed, subjects=40):
    rng = np.random.default_rng(seed)
    ids = np.repeat(rng.permutation(subjects) * 3, rng.integers(1, 6, subjects))[:100]
    frame = pd.DataFrame({"id": ids, "x": rng.integers(-2, 3, len(ids)) / 2})
    frame["t"] = frame.groupby("id").cumcount() * 1.5
    frame["a"] = rng.integers(0, 2, len(ids))
    return frame.assign(y=frame.x + rng.normal(size=len(ids))).sample(frac=1, random_state=seed)


def every_operation(ids, t, x):
    each = eeq.within(ids, order=t)
    lags = [each.lag(x), each.lag(x, 2, fill=9), each.lag(x, -1), each.lag(x, fill=x)]
    return [each.cumsum(x), each.cumprod(x), each.sum(x), *lags]


compiled = jax.jit(lambda *columns: checked(every_operation, *columns)[0])


@pytest.mark.parametrize("seed", range(5))
def test_it_agrees_with_pandas_in_any_row_order(seed):
    data = panel(seed)
    by = data.sort_values("t").groupby("id").x
    lags = [by.shift(fill_value=0), by.shift(2, fill_value=9), by.shift(-1, fill_value=0)]
    expected = [by.cumsum(), by.cumprod(), by.transform("sum"), *lags, by.shift().fillna(data.x)]
    x = np.column_stack([data.x, data.x])
    found = compiled(data.id.values, data.t.values, x)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours[:, 1], theirs[data.index])


def test_weights_that_build_up_over_time_have_the_variance_of_refits():
    def weight(treated, data):
        p = treated.predict()
        return eeq.within(data["name"], order=data["t"]).cumprod(
            0.5 / jnp.where(data["a"] == 1, p, 1 - p)
        )

    stack = eeq.Stack(treated=eeq.models.Logistic("a ~ x"), y=eeq.models.Mean("y", weight=weight))
    data = panel(0).assign(name=lambda frame: "subject " + frame.id.astype(str))
    fit = stack.fit(data, cluster="id")
    p = fit["treated"].predict()
    ratio = pd.Series(0.5 / np.where(data.a == 1, p, 1 - p), data.index).sort_index()
    by_hand = np.average(data.y, weights=ratio.groupby(data.id).cumprod()[data.index])
    assert_allclose(fit.params["y"], by_hand)
    support.assert_matches_refits(stack, data, "y", units=data.id[:2], unit="id", cluster="id")


def test_a_repeated_time_is_refused():
    def total(data, weights):
        sums = eeq.within(data["id"], order=data["t"] // 4).cumsum(data["x"])
        return jnp.average(sums, weights=weights)

    with pytest.raises(eeq.DataError, match="two rows at the time"):
        eeq.Stack(total=eeq.Derived(total)).fit(panel(0), cluster="id")
    with pytest.raises(eeq.ModelError, match=r"Give within\(\) the columns"):
        eeq.within("id")


def test_ids_that_floats_cannot_tell_apart_are_refused():
    with pytest.raises(eeq.DataError, match=r"too many digits.*text"):
        eeq.within(10.0**17 + np.arange(4), order=np.arange(4))
