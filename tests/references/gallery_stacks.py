"""The values from delicatessen and statsmodels in docs/gallery/, on each page's own data.

With a page and the name of its data, it prints those as CSV instead, for gallery_survival.R.
"""

import re
import sys
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_regression
from formulaic import model_matrix
from scipy.special import expit

GALLERY = Path(__file__).parents[2] / "docs" / "gallery"


def data_of(page):
    names = {}
    exec(re.search(r"```python\n(.*?)```", (GALLERY / page).read_text(), re.S)[1], names)
    return names


def show(psi, init):
    """The last parameter and its standard error."""
    fit = MEstimator(psi, init)
    fit.estimate(solver="lm", tolerance=1e-13, deriv_method="exact")
    print(f"[{fit.theta[-1]:.8g}, {np.sqrt(fit.variance[-1, -1]):.8g}]")
    return fit.theta[-1]


def logistic(theta, x, y, weights=None, offset=None):
    return ee_regression(theta, x, y, "logistic", weights=weights, offset=offset)


def predicted(x, theta):
    return 1 / (1 + np.exp(-np.dot(x, theta)))


def iterated():
    d = data_of("iterated-g-computation.md")["visits"].fillna(0).assign(one=1.0)
    late, early = ["one", "L0", "A0", "L1", "A1"], ["one", "L0", "A0"]

    def psi(theta):
        q1 = predicted(d.assign(A1=1)[late].values, theta[:5])
        errors = d.R.values * (q1 - predicted(d[early].values, theta[5:8]))
        risk = predicted(d.assign(A0=1)[early].values, theta[5:8]) - theta[8]
        return np.vstack([logistic(theta[:5], d[late], d.Y, d.R), d[early].values.T * errors, risk])

    show(psi, np.zeros(9))


def transport():
    d = data_of("transport-misclassified.md")["samples"].fillna(0).assign(one=1.0)
    study, valid, target = ((d["sample"] == k).values * 1.0 for k in d["sample"].unique())
    x, y, test = d[["one", "X"]].values, d.Y.values, d.test.values

    def psi(theta):
        alpha, beta, mu = theta[2:]
        rates = [valid * y * (test - alpha), valid * (1 - y) * (test - beta)]
        corrected = target * (predicted(x, theta[:2]) - beta - mu * (alpha - beta))
        return np.vstack([logistic(theta[:2], x, test, study), *rates, corrected])

    show(psi, [0, 0, 0.8, 0.1, 0.5])


def tmle():
    page = data_of("tmle.md")
    d = page["nhefs"]
    w, a, y = model_matrix(page["covariates"], d).values, d.qsmk.values, d.gained.values
    x, p = [np.column_stack([w, each * np.ones(len(d))]) for each in (0, 1, a)], w.shape[1]

    def glm(*args, **options):
        return sm.GLM(*args, sm.families.Binomial(), **options).fit(tol=1e-13).params

    g, q = glm(a, w), glm(y, x[2])
    weights = 1 / np.where(a == 1, expit(w @ g), expit(-w @ g))
    shifts = glm(y, np.column_stack([1 - a, a]), offset=x[2] @ q, var_weights=weights)
    difference = np.mean(expit(x[1] @ q + shifts[1]) - expit(x[0] @ q + shifts[0]))

    def psi(theta):
        g, q, shifts = theta[:p], theta[p:-3], theta[-3:-1]
        star = [1 / (1 + np.exp(-np.dot(x[k], q) - shifts[k])) for k in (0, 1)]
        treated = predicted(w, g)
        targeting = [(1 - a) * (y - star[0]) / (1 - treated), a * (y - star[1]) / treated]
        models = [logistic(g, w, a), logistic(q, x[2], y)]
        return np.vstack([*models, *targeting, star[1] - star[0] - theta[-1]])

    np.testing.assert_allclose(show(psi, [*g, *q, 0, 0, 0]), difference, rtol=1e-8)


if __name__ == "__main__":
    if sys.argv[1:]:
        data_of(sys.argv[1])[sys.argv[2]].to_csv(sys.stdout, index=False)
    else:
        iterated()
        transport()
        tmle()
