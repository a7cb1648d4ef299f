import io

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose

import eeq
from eeq.extend import by_level
from eeq.inference.plots import plot_summary
from eeq.models import AalenJohansen, Cox, KaplanMeier, Weibull

TIMES = [3, 10, 20]
NAMES = [f"z={z}, t={t}" for z in (0, 1) for t in TIMES]
FOLLOW_UP = {"time": "time", "event": "event"}
STACK = eeq.Stack(
    cox=Cox("z", **FOLLOW_UP),
    weibull=Weibull("z", **FOLLOW_UP),
    risk=eeq.Derived(lambda cox: jnp.stack([cox.risk(TIMES, z=z)[0] for z in (0, 1)]), NAMES),
    alive=eeq.Derived(lambda risk: 1 - risk, NAMES),
    relative=eeq.Derived(lambda risk: risk[1] / risk[0], [f"t={t}" for t in TIMES], scale="log"),
    survival=eeq.Derived(lambda weibull: weibull.survival(TIMES, z=0)[0], NAMES[:3]),
)


@pytest.fixture(scope="module")
def fit(cohort):
    return STACK.fit(cohort)


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("block", "start", "style"),
    [("risk", 0, "steps-post"), ("alive", 1, "steps-post"), ("survival", 1, "default")],
)
def test_curves_start_at_time_0_and_are_steps_where_the_estimate_is(fit, block, start, style):
    ax = fit.plot(block)
    assert ax.get_xlim()[0] == 0
    for line, values in zip(ax.lines, np.atleast_2d(fit[block]), strict=True):
        assert_allclose(line.get_xydata().T, [[0, *TIMES], [start, *values]])
        assert line.get_drawstyle() == style


def test_groups_and_their_bands_differ_without_colour(fit):
    ax = fit.plot("risk")
    assert len({line.get_linestyle() for line in ax.lines}) == 2
    edges = [c for c in ax.collections if type(c) is LineCollection and len(c.get_segments()) == 2]
    assert edges[0].get_linestyle() != edges[1].get_linestyle()
    upper = fit.summary("risk").upper
    assert_allclose(edges[1].get_segments()[1][::2].T, [[0, *TIMES], [0, *upper[3:]]])


def test_ratios_have_a_log_axis_and_a_line_at_1(fit):
    ax = fit.plot("relative")
    assert (ax.get_yscale(), list(ax.lines[-1].get_ydata())) == ("log", [1, 1])
    assert_allclose(ax.lines[0].get_xydata().T, [TIMES, fit["relative"]])
    ax = fit.plot("cox", exp=True, bands=True)
    assert (ax.get_xscale(), list(ax.lines[-1].get_xdata())) == ("log", [1, 1])
    assert_allclose(ax.lines[0].get_xdata(), np.exp(fit["cox"].coef))
    assert "1" in [label.get_text() for label in ax.get_xticklabels()]
    assert fit.plot("cox").get_xscale() == "linear"


def test_intervals_that_leave_the_log_axis_or_have_no_end_are_drawn(fit):
    table = fit.summary("weibull").assign(lower=[-1, 0.1, 0], upper=[np.inf, np.nan, 5])
    ax = plot_summary(table, "$ratio", 0.95)
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert ax.get_xscale() == "linear" and -1.5 < ax.get_xlim()[0] < -1 and len(ax.texts) == 1


def at_risk(ax):
    return [int(text.get_text()) for text in ax.texts if text.get_text().isdigit()]


def test_a_kaplan_meier_block_draws_itself_with_the_numbers_at_risk(cohort):
    data = cohort.assign(f=np.arange(240) % 3)
    fit = eeq.Stack(km=KaplanMeier(entry="entry", **FOLLOW_UP)).fit(data, frequencies="f")
    assert "use .plot() or .predict()" in repr(fit)
    ax = fit.plot()
    times, values = ax.lines[0].get_xydata().T
    steps = np.union1d(data.time[(data.event == 1) & (data.f > 0)], data.time[data.f > 0].max())
    assert_allclose([times, values], [[0, *steps], [1, *fit["km"].survival(steps)]])
    lower, upper = (edge[::2, 1] for edge in ax.collections[1].get_segments())
    table = fit.predict("km", times=times)
    assert_allclose([lower, upper], [1 - table.upper, 1 - table.lower])
    inside = [(data.entry < max(t, 1e-9)) & (t <= data.time) for t in ax.get_xticks()]
    assert at_risk(ax) == [data.f[rows].sum() for rows in inside]
    with pytest.raises(eeq.ModelError, match="not for curves"):
        fit.plot("km", exp=True)


def test_causes_and_strata_each_have_a_curve(cohort):
    fit = eeq.Stack(
        aj=AalenJohansen(time="time", event="cause"), cox=Cox("x", strata="z", **FOLLOW_UP)
    ).fit(cohort)
    ax = fit.plot("aj")
    for cause, line in enumerate(ax.lines, 1):
        assert_allclose(line.get_ydata(), fit["aj"].risk(line.get_xdata(), cause=cause))
    assert [line.get_label() for line in ax.lines] == ["cause 1", "cause 2"]
    assert at_risk(ax) == [(cohort.time >= t).sum() for t in ax.get_xticks()]
    ax = fit.plot("cox", curves=True)
    for z, line in enumerate(ax.lines):
        at_means = fit["cox"].survival(line.get_xdata(), {"x": [cohort.x.mean()], "z": [z]})
        assert_allclose(line.get_ydata(), at_means[0])
    rows = [cohort.time[cohort.z == z] for z in (0, 1)]
    assert at_risk(ax) == [(time >= t).sum() for time in rows for t in ax.get_xticks()]


def test_groups_share_axes_whether_drawn_together_or_in_turn(cohort):
    curve = KaplanMeier(**FOLLOW_UP)
    fit = eeq.Stack(km=by_level("z", curve)).fit(cohort)
    together, in_turn = fit.plot(), fit.plot("km[1]", ax=fit.plot("km[0]"))
    rows = [cohort.time[cohort.z == z] for z in (0, 1)]
    for ax in (together, in_turn):
        assert [text.get_text() for text in ax.get_legend().texts] == ["km[0]", "km[1]"]
        assert len({line.get_color() for line in ax.lines}) == 2
        for z, line in enumerate(ax.lines):
            assert_allclose(line.get_ydata(), fit["km"][z].survival(line.get_xdata()))
        assert at_risk(ax) == [(time >= t).sum() for time in rows for t in ax.get_xticks()]
    edges = [[x.get_segments()[0] for x in ax.collections[1::2]] for ax in (together, in_turn)]
    for one, other in zip(*edges, strict=True):
        assert_allclose(one, other)

    together.set_xlim(0, 7)
    assert at_risk(together) == [(time >= t).sum() for time in rows for t in range(8)]
    together.set_xticks([0, 2.5, 5])
    together.set_xlim(0, 6)
    assert at_risk(together) == [(time >= t).sum() for time in rows for t in (0, 2.5, 5)]
