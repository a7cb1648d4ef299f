"""Cross-fitted learners: their folds, their weights, their variance and its warning."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import support
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import eeq
from eeq.estimators import mean_outcome, standardized_risk
from eeq.models import Learner, Linear, Network


def generate(n=1000):
    random = np.random.default_rng(0)
    x, u = random.normal(size=(2, n))
    a = 1 * (random.logistic(size=n) < 0.8 * x)
    extra = {"id": np.arange(n) // 4, "w": random.uniform(0.5, 2, n)}
    return pd.DataFrame({"x": x, "u": u, "a": a, "y": a + x + random.normal(size=n), **extra})


DATA = generate()


def effect(regressor=LinearRegression(), classifier=LogisticRegression(), **options):  # noqa: B008
    outcome = Learner("y ~ a + x + u", regressor)
    propensity = Learner("a ~ x + u", classifier)
    models = {"outcome": outcome, "propensity": propensity}
    return mean_outcome(treatment="a", response="y", **models | options)


class Spy:
    """Has no get_params, keeps what it saw, and counts its trainings."""

    __slots__ = ("mean", "weights", "x")
    trainings = []  # noqa: RUF012

    def fit(self, X, y, sample_weight=None):
        self.x, self.weights, self.mean = X, sample_weight, np.average(y, weights=sample_weight)
        self.trainings.append(len(X))

    def predict(self, X):
        return np.full(len(X), self.mean)


def test_aipw_equals_double_machine_learning_by_hand():
    fit = effect().fit(DATA)
    folds, x = fit["outcome"].folds, DATA[["x", "u"]].to_numpy()
    assert (folds == fit["propensity"].folds).all()
    assert (np.bincount(folds) == 200).all()
    split = PredefinedSplit(folds)
    chance = cross_val_predict(LogisticRegression(), x, DATA.a, cv=split, method="predict_proba")
    predicted = np.empty((2, len(DATA)))
    for train, test in split.split():
        model = LinearRegression().fit(np.column_stack([DATA.a, x])[train], DATA.y[train])
        for a in (0, 1):
            predicted[a, test] = model.predict(np.column_stack([a + 0 * test, x[test]]))
    scores = predicted + np.eye(2)[DATA.a].T / chance.T * (DATA.y.values - predicted)
    scores = scores[1] - scores[0]
    row = fit.summary("difference").iloc[0]
    assert_allclose([row.estimate, row.se], [scores.mean(), scores.std() / np.sqrt(len(DATA))])
    assert_allclose(fit["outcome"].predict(a=1), predicted[1])
    new = np.mean([m.predict([[1, 2, 3]]) for m in fit["outcome"].models])
    assert_allclose(fit["outcome"].predict({"x": [2], "u": [3]}, a=1), new)


@pytest.mark.parametrize(
    ("options", "block"),
    [
        ({"method": "g-formula"}, "outcome"),
        ({"method": "ipw"}, "propensity"),
        ({"outcome": "a + u"}, "propensity"),
        ({"propensity": "u"}, "outcome"),
    ],
)
def test_a_target_that_is_not_orthogonal_draws_a_warning(options, block):
    with pytest.warns(eeq.EstimationWarning, match=f"'{block}'.*difference.*not orthogonal"):
        fit = effect(**options).fit(DATA)
    assert "not orthogonal" in repr(fit.summary())


def test_a_users_partially_linear_model():
    def score(beta, exposure, outcome, data):
        spare = data["a"] - exposure.predict()
        return spare * (data["y"] - outcome.predict() - beta * spare)

    fit = eeq.Stack(
        exposure=Learner("a ~ x", LogisticRegression()),
        outcome=Learner("y ~ x", LinearRegression()),
        beta=eeq.Equation(score),
    ).fit(DATA, cluster="id", weights="w")
    assert abs(fit["beta"] - 1) < 3 * fit.se["beta"] < 0.3


def test_a_survival_estimator_takes_a_learner(cohort):
    options = {"treatment": "z", "time": "time", "event": "event", "times": 4, "outcome": "x"}
    learnt = standardized_risk(**options, propensity=Learner("z ~ x", LogisticRegression()))
    fits = [stack.fit(cohort) for stack in (learnt, standardized_risk(**options, propensity="x"))]
    ours, parametric = (fit.summary("difference").iloc[0] for fit in fits)
    assert abs(ours.estimate - parametric.estimate) < 0.3 * parametric.se


def test_folds_keep_clusters_whole_and_weights_reach_the_learner():
    block = Learner("y ~ id", Spy(), folds=3, where=lambda data: data["a"] == 1)
    Spy.trainings.clear()
    fit = eeq.Stack(m=block).fit(DATA.assign(w=DATA.w * 1e6), weights="w", cluster="id")
    learner, treated = fit["m"], DATA.a == 1
    assert len(Spy.trainings) == 3
    assert (DATA.assign(fold=learner.folds).groupby("id").fold.nunique() == 1).all()
    for fold, model in enumerate(learner.models):
        rows = treated & (learner.folds != fold)
        assert_allclose(model.x[:, 0], DATA.id[rows])
        assert_allclose(model.weights, DATA.w[rows] / DATA.w[treated].mean())


def test_frequencies_equal_repeated_rows_in_given_folds():
    data = DATA.assign(f=1 + DATA.id % 3, fold=DATA.id % 2)
    pipeline = make_pipeline(StandardScaler(), LinearRegression())
    stack = effect(outcome=Learner("y ~ x", pipeline, folds="fold"), propensity="x", by_level=True)
    counted, repeated = (
        stack.fit(data, frequencies="f"),
        stack.fit(data.loc[data.index.repeat(data.f)]),
    )
    assert_allclose(counted.summary(), repeated.summary(), rtol=1e-8)


def test_an_opaque_learner_compiles_nothing_again():
    def fit(data):
        return effect(outcome=Learner("y ~ a + x", Spy()), method="g-formula").fit(data)

    with pytest.warns(eeq.EstimationWarning):
        fit(DATA)
        with support.compilations() as compiled:
            fit(DATA[1:])
    assert not compiled


def test_labels_are_not_taken_for_a_mean():
    class Labeller:
        def fit(self, x, y):
            self.classes_ = np.unique(y)

        def predict(self, x):
            return np.zeros(len(x))

    for model in (SVC(), make_pipeline(StandardScaler(), SVC()), Labeller()):
        with pytest.raises(eeq.ModelError, match="classifier with no predict_proba"):
            eeq.Stack(m=Learner("a ~ x", model)).fit(DATA)


def test_a_new_fit_trains_anew_and_a_kept_fit_keeps_its_models():
    level = [1.0]

    class Constant:
        def fit(self, x, y):
            self.level = level[0]

        def predict(self, x):
            return np.full(len(x), self.level)

    stack = eeq.Stack(m=Learner("y ~ x", Constant()), mean=eeq.models.Mean("y"))
    first = stack.fit(DATA)
    level[0] = 2.0
    assert set(stack.fit(DATA)["m"].predict()) == {2.0}
    assert set(first["m"].predict()) == {1.0}


def test_a_fit_is_reproducible_and_leaves_the_learner_alone():
    forest = RandomForestRegressor(3, min_samples_leaf=20)
    stack = eeq.Stack(m=Learner("y ~ x + u", forest))
    assert_allclose(stack.fit(DATA)["m"].predict(), stack.fit(DATA)["m"].predict())
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")


def test_the_bootstrap_holds_learners_fixed():
    fit = effect().fit(DATA)
    table = fit.bootstrap(200).summary("difference")
    assert_allclose(table.se, fit.summary("difference").se, rtol=0.15)
    assert "held fixed" in repr(table)


def test_probabilities_of_0_are_refused_unless_clipped():
    with pytest.raises(eeq.DataError, match="clip="):
        effect(classifier=DecisionTreeClassifier()).fit(DATA)
    block = Learner("a ~ x", DecisionTreeClassifier(), clip=0.1)
    fit = eeq.Stack(m=block, other=Linear("y ~ x")).fit(DATA)
    assert_allclose(np.unique(fit["m"].predict()), [0.1, 0.9])
    assert "moved the probabilities of 1,000 rows" in repr(fit.summary())


def test_a_network_learns_a_curve_in_any_units():
    x, truth = 1e4 * DATA[["x"]].to_numpy(), 1e6 + 1e3 * np.cos(2 * DATA.x)
    network = Network(steps=400).fit(x, truth + 300 * DATA.u)
    assert np.sqrt(np.mean((network.predict(x) - truth) ** 2)) < 150


def test_a_users_module_and_optimizer_fit_a_weighted_multinomial():
    def build(inputs, outputs, key):
        return eqx.nn.Sequential([eqx.nn.Linear(inputs, outputs, key=key), eqx.nn.Dropout(1e-9)])

    x, y = DATA[["x"]].to_numpy(), np.digitize(DATA.y, [0, 1])
    weights, optimizer = 1 + 2 * (y == 1), optax.adam(optax.cosine_decay_schedule(0.05, 500))
    network = Network("multinomial", build, optimizer=optimizer, steps=500, batch=512, validation=0)
    exact = LogisticRegression(C=np.inf).fit(x, y, weights).predict_proba(x)
    assert_allclose(network.fit(x, y, weights).predict_proba(x), exact, atol=0.03)


def test_a_column_is_set_row_by_row():
    def policies(m, raised, data):
        rule = m.predict(a=data["u"] > 0, x=raised)
        return jnp.stack([m.predict(x=raised), m.predict(x=jnp.minimum(data["x"], 0)), rule])

    stack = eeq.Stack(
        m=Learner("y ~ C(a) + x + I(x**2)", LinearRegression()),
        raised=eeq.Intermediate(lambda data: data["x"] + 1),
        policies=eeq.Intermediate(policies),
    )
    fit = stack.fit(DATA)
    settings = [(DATA.a, DATA.x + 1), (DATA.a, DATA.x.clip(upper=0)), (DATA.u > 0, DATA.x + 1)]
    for values, (a, x) in zip(fit["policies"], settings, strict=True):
        each = [m.predict(np.column_stack([a, x, x**2])) for m in fit["m"].models]
        assert_allclose(values, np.choose(fit["m"].folds, each))
    assert_allclose(fit["m"].predict(x=DATA.x + 1), fit["policies"][0])


def test_a_setting_that_summarises_rows_without_their_weights_is_caught():
    def shifted(m, data, weights):
        return jnp.average(m.predict(x=data["x"] + data["x"].std()), weights=weights)

    with pytest.warns(eeq.EstimationWarning) as caught:
        fit = eeq.Stack(m=Learner("y ~ x", LinearRegression()), t=eeq.Derived(shifted)).fit(DATA)
    assert any("without `weights`" in str(each.message) for each in caught)
    assert_allclose(fit["t"], fit["m"].predict(x=DATA.x + DATA.x.std(ddof=0)).mean())


def reading(fn, **options):
    return eeq.Stack(m=Learner("y ~ a + x", LinearRegression(), **options), t=eeq.Intermediate(fn))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: effect(LinearRegression), "Give an instance"),
        (lambda: effect(eqx.nn.Identity()), "Wrap an equinox module"),
        (lambda: effect(KNeighborsRegressor()), "takes no sample_weight"),
        (lambda: effect(classifier=LinearRegression()), "needs a classifier"),
        (lambda: effect(LogisticRegression()), 'family="binomial"'),
        (lambda: effect(RandomForestRegressor(-1)), "Training the RandomForestRegressor raised"),
        (lambda: effect(Network("poisson")), "outside the range"),
        (lambda: reading(lambda m: m.predict(), folds=1), "2 or more"),
        (lambda: reading(lambda m: m.predict(), folds=999), "exceeds the 250"),
        (lambda: reading(lambda m: m.predict(), folds="a"), "split a cluster"),
        (lambda: reading(lambda m: m.predict(), weight=lambda t: t), "only `data`"),
        (lambda: reading(lambda m: m.predict(u=1)), "would change nothing"),
        (lambda: reading(lambda m, weights: m.predict(a=weights)), "depend on an estimate or on"),
        (lambda: reading(lambda m: m.predict(x=m.predict())), "depend on an estimate or on"),
        (lambda: reading(lambda m, data: m.predict(x=data[["x", "u"]])), "one for each row"),
        (lambda: reading(lambda m, data: m.predict(x=jnp.log(data["u"]))), "missing or infinite"),
        (lambda: reading(lambda m: m.probabilities()), "gives a mean"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(eeq.Error, match=message):
        make().fit(DATA, weights="w", cluster="id")


def test_a_computed_response_comes_from_models_that_did_not_see_the_fold():
    fit = eeq.Stack(
        second=Learner(
            "~ u",
            LinearRegression(),
            response=lambda first, line: first.predict(a=1) - line.predict(),
        ),
        first=Learner("y ~ a + x + u", LinearRegression()),
        line=Linear("y ~ x"),
    ).fit(DATA)
    fold, expected = fit["first"].folds, np.zeros(len(DATA))
    x, line = DATA[["a", "x", "u"]], np.polyval(np.polyfit(DATA.x, DATA.y, 1), DATA.x)
    for k in range(5):
        y = LinearRegression().fit(x[fold != k], DATA.y[fold != k]).predict(x.assign(a=1)) - line
        slope = np.polyfit(DATA.u[fold != k], y[fold != k], 1)
        expected[fold == k] = np.polyval(slope, DATA.u[fold == k])
    assert_allclose(fit["second"].predict(), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LinearRegression(), {"response": lambda q: q.predict(), "seed": 1}, "other folds"),
        (LinearRegression(), {"response": lambda m: m.predict()}, "its own predictions"),
        (LinearRegression(), {"response": lambda Q: Q.predict()}, "Did you mean 'q'"),
        (LogisticRegression(), {"response": lambda q: q.predict()}, "a model of the mean"),
    ],
)
def test_a_bad_computed_response(model, options, message):
    with pytest.raises(eeq.ModelError, match=message):
        first = Learner("y ~ x", LinearRegression())
        eeq.Stack(q=first, m=Learner("~ u", model, **options)).fit(DATA)
