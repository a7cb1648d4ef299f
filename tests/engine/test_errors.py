import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import eeq
from eeq import Derived, Equation, Loss, Stack
from eeq.models import GLM, Cox, KaplanMeier, Linear, Logistic, Multinomial

QUASI = pd.DataFrame({"x": [0, 0, 0, 0, 1, 1], "y": [0, 1, 0, 1, 1, 1]})
COMPLETE = pd.DataFrame({"x": [-3, -2, -1, 1, 2, 3], "y": [0, 0, 0, 1, 1, 1]})


def logistic_score(b, data):
    x = jnp.column_stack([jnp.ones_like(data["x"]), data["x"]])
    return x * (data["y"] - jax.nn.sigmoid(x @ b))[:, None]


def logistic_loss(b, data):
    eta = b[0] + b[1] * data["x"]
    return jax.nn.softplus(eta) - data["y"] * eta


def cox_score(b, data, weights):
    risk = weights * jnp.exp(b * data["z"])
    mean = eeq.risk_set_sum(risk * data["z"], data["time"]) / eeq.risk_set_sum(risk, data["time"])
    return data["event"] * (data["z"] - mean)


def cox(covariates, **options):
    return Cox(covariates, **({"time": "time", "event": "event"} | options))


@pytest.mark.parametrize("init", [0, 1.0, -30.0])
def test_no_root(cohort, init):
    with pytest.raises(eeq.ConvergenceError, match=r"Block 'bad'.*No root.*'bad'"):
        Stack(bad=Equation(lambda bad, data: data["cost"] + bad**2, init)).fit(cohort)


@pytest.mark.parametrize("data", [QUASI, COMPLETE], ids=["quasi", "complete"])
@pytest.mark.parametrize(
    "block",
    [
        Logistic("y ~ x"),
        GLM("y ~ x", "binomial", "probit"),
        Multinomial("y ~ x"),
        Equation(logistic_score, [0, 0], names=["one", "x"]),
        Loss(logistic_loss, [0, 0], names=["one", "x"]),
    ],
    ids=["logit", "probit", "multinomial", "equation", "loss"],
)
def test_separation(data, block):
    with pytest.raises(eeq.ConvergenceError, match=r"Block 'b'.*x\].*separat"):
        Stack(b=block).fit(data)


def test_one_separated_row_among_many(cohort):
    data = cohort.assign(rare=cohort.index == 5)
    with pytest.raises(eeq.ConvergenceError, match=r"of 'b\[rare\]'\. The data are separated"):
        Stack(b=Logistic("y ~ x + rare")).fit(data)


@pytest.mark.parametrize("block", [cox("z"), cox("x + z"), Equation(cox_score, names="z")])
def test_monotone_likelihood(cohort, block):
    with pytest.raises(eeq.ConvergenceError, match=r"Block 'b'.*'b\[z\]'.*monotone"):
        Stack(b=block).fit(cohort.assign(event=cohort.event * cohort.z))


def test_a_covariate_that_orders_the_events(cohort):
    data = cohort.assign(time=cohort.x.rank(method="first"))
    with pytest.raises(eeq.ConvergenceError, match=r"'b\[x\]'.*monotone"):
        Stack(b=cox("x")).fit(data.drop_duplicates("x"))


def duplicated(b, data):
    x = jnp.column_stack([data["z"], data["x"], data["twin"]])
    return x * (data["cost"] - x @ b)[:, None]


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (Linear("cost ~ x + twin"), "'twin' duplicates.*'x'"),
        (Linear("cost ~ x + z + I(x - z + 1e6)"), "linear combination of, 'x', 'z'"),
        (Logistic("y ~ x + same"), "'same' is constant"),
        (Logistic("y ~ x + C(same)"), r"'C\(same\)' is constant"),
        (cox("same"), "'same' is constant"),
        (cox("s", strata="s"), r"do not determine 'b\[s\]'"),
        (cox("x + z", where=lambda data: data["z"] == 1), r"do not determine 'b\[z\]'"),
        (Logistic("y ~ x + z", where=lambda data: data["z"] == 0), r"do not determine 'b\[z\]'"),
        (Equation(duplicated, [0, 0, 0]), r"do not determine 'b\[1\]', 'b\[2\]'"),
        (cox("x", event="none"), "no events"),
        (cox("1", event="none"), "no events"),
        (cox("x", where=lambda data: data["event"] == 0), "no events"),
        (KaplanMeier(time="time", event="none"), "no events"),
        (Logistic("none ~ x"), "no events"),
        (cox("x", event="r_coded"), "coded 1 and 2"),
        (cox("x", event="cause"), "is 2 in"),
        (cox("x", time="x"), "negative"),
        (cox("x", entry="time"), "not before"),
        (Logistic("r_coded ~ x"), "must be 0, 1"),
        (Linear("cost ~ x", where=lambda data: data["x"] > 99), "selects no rows"),
        (Linear("cost ~ x", weight=lambda data: data["x"]), "not negative"),
        (Linear("cost ~ log(x)"), r"'log\(x\)' is undefined"),
        (Linear("cost ~ tiem"), "no column 'tiem'. Did you mean 'time'"),
        (Linear("cost ~ gap"), "'gap' has missing values in row 3"),
        (Linear("cost ~ center(gap)"), "'gap' has missing values in row 3"),
        (Linear("cost ~ far"), "'far' is infinite in row 4"),
        (Equation(lambda b, data: data["gap"] - b), "'gap' has missing values in row 3"),
        (Equation(lambda b, data: data["cots"] - b), "Did you mean 'cost'"),
        (Equation(lambda b, dta: dta["x"] - b), "'dta' is no block.*Did you mean 'data'"),
        (Equation(lambda b, data: data["g"] - b), "categories 'a', 'b', 'c'"),
        (Equation(lambda b, data: (data["g"] == "B") - b), "no level 'B'. Did you mean 'b'"),
        (Equation(lambda b, data: jnp.sum(data["x"] - b)), r"shape \(\).*needs shape \(n,\)"),
        (Equation(lambda b, data: data["x"][:, None] - data["x"][None] - b), r"shape \(n, n\)"),
        (Equation(lambda b, data: data["x"][None] - b[:, None], [0, 0]), "Transpose"),
        (Equation(lambda b, data: np.exp(data["x"]) - b), "Use jax.numpy"),
        (Equation(lambda b, data: data["x"][data["z"] == 1] - b), "multiply by a mask"),
        (Equation(lambda b, data: data["x"] - b, names=["a", "b"]), "1 values but 2"),
        (Loss(lambda b, data: -((data["x"] - b) ** 2), 0), "minimum|finite"),
        (Derived(lambda b: b + 1), None),
        (Derived(lambda data: data["x"]), "Intermediate"),
        (Derived(lambda weights: jnp.log(-weights.sum())), "not finite"),
        (Derived(lambda weights: -weights.sum(), scale="log"), "has no log"),
    ],
)
def test_refusals_name_the_block_and_the_cause(cohort, block, words):
    data = cohort.assign(
        twin=cohort.x * 0.1, same=0.1, none=0, r_coded=cohort.event + 1, gap=cohort.x, far=cohort.x
    )
    data.loc[3, "gap"], data.loc[4, "far"] = np.nan, np.inf
    with pytest.raises(
        eeq.Error, match=f"^Block 'b': .*({words})" if words else "'b' needs its own"
    ):
        Stack(b=block).fit(data)


def test_a_derivative_that_is_not_finite(cohort):
    stack = Stack(
        m=Equation(lambda m, data: data["x"] - m), root=Derived(lambda m: jnp.sqrt(m - m))
    )
    with pytest.raises(eeq.Error, match="derivative of 'root' is not finite"):
        stack.fit(cohort).summary()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s, d: s.fit(d, weights="x"), "negative"),
        (lambda s, d: s.fit(d, weights=d.w), "names a column"),
        (lambda s, d: s.fit(d, frequencies="w"), "whole numbers"),
        (lambda s, d: s.fit(d.assign(one=1), cluster="one"), "two independent units"),
        (lambda s, d: s.fit(d, missing="ignore"), "Choose from 'raise', 'drop'"),
        (lambda s, d: s.fit(d.iloc[:0]), "no rows"),
        (lambda s, d: s.fit(d.to_numpy()), "Give a DataFrame"),
        (lambda s, d: s.fit(d).summary("modle"), "Did you mean 'model'"),
        (lambda s, d: s.fit(d).summary(level=95), "between 0 and 1"),
        (lambda s, d: s.fit(d).as_known("model.baseline"), "no baseline"),
        (lambda s, d: s.fit(d)["model"].predict(z=1), "would change nothing"),
        (lambda s, d: s.add(model=Linear("x ~ 1")), "replace"),
        (lambda s, d: s.replace(modle=Linear("x ~ 1")), "Did you mean 'model'"),
        (lambda s, d: s.add(data=Linear("x ~ 1")), "cannot be named"),
        (lambda s, d: s.add(f=lambda data: 0), "wrap a function"),
        (lambda s, d: Linear("cost ~ x^2"), r"I\(x\*\*2\)"),
        (lambda s, d: Linear("cost ~ I(x^2)"), "not a power"),
        (lambda s, d: Linear("x + z"), "no response"),
        (lambda s, d: GLM("y ~ x", "poisson", "logit"), "Choose from 'log'"),
    ],
)
def test_misuse(cohort, call, words):
    with pytest.raises(eeq.Error, match=words):
        call(Stack(model=Linear("cost ~ x")), cohort)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda d: Stack(Linear("x ~ z")), "Give each block a name"),
        (lambda d: Stack(m=Linear("x ~ .")), "Name each column"),
        (lambda d: Stack(m=Linear("x ~ factor(z)")).fit(d), r"write C\(x\)"),
        (lambda d: Stack(m=Linear("z ~ ns(x, 3)")).fit(d), r"write cr\(x, df=3\)"),
        (lambda d: Stack(m=cox("x + strata(z)")).fit(d), "Give Cox its strata="),
        (lambda d: Stack(m=Linear("x ~ z")).fit("nhefs"), r"datasets.load\('nhefs'\)"),
        (lambda d: eeq.estimators.mean_outcome(d), r"Write mean_outcome\(...\).fit\(data\)"),
        (lambda d: eeq.estimators.mean_outcome(treatmnt="z"), "Did you mean 'treatment'"),
        (lambda d: eeq.estimators.mean_outcome(treatment="z"), "also needs 'response'"),
    ],
)
def test_habits_from_other_packages_get_directions(cohort, mistake, advice):
    with pytest.raises(eeq.Error, match=advice):
        mistake(cohort)


def test_a_step_left_out_is_named():
    with pytest.raises(AttributeError, match="Put it in a stack"):
        Linear("x ~ z").fit({})
    with pytest.raises(AttributeError, match="Fit it first"):
        Stack(m=Linear("x ~ z")).summary()


@pytest.mark.parametrize(
    ("psi", "advice"),
    [
        (lambda m, data: data["x"] - m if data["z"] == 1 else 0, "an `if`"),
        (lambda m, data: math.log(data["cost"]) - m, "the math module"),
        (lambda m, data: data["x"].__setitem__(0, m), "in place.*jnp.where"),
        (lambda m, data: data["x"].map(abs) - m, "without pandas' methods"),
    ],
)
def test_habits_from_numpy_and_pandas_get_their_remedy(cohort, psi, advice):
    with pytest.raises(eeq.ModelError, match=advice):
        Stack(m=Equation(psi)).fit(cohort)


def test_a_groups_only_member_goes_by_the_groups_name(cohort):
    def stack(column):
        return eeq.Stack(
            curves=eeq.extend.Group(lambda table: {None: eeq.models.Mean(column)}),
            twice=eeq.Derived(lambda curves: 2 * curves[None]),
        )

    with pytest.raises(eeq.DataError, match=r"Block 'curves': .*no column 'absent'"):
        stack("absent").fit(cohort)
    fit = stack("x").fit(cohort)
    assert fit["curves"] == {None: fit["curves[None]"]}
    assert fit["twice"] == pytest.approx(2 * cohort.x.mean())
