"""The studies of `eeq reproduce` lower for CUDA, with no call to the host.

Each method is lowered once, on few rows. The studies of person-period data are with their
estimators' tests.
"""

from compiled_studies import assert_lowers_for_cuda

from eeq.estimators.competing import study as competing
from eeq.estimators.multistate import study as illness_death
from eeq.estimators.standardization import study as exposed
from eeq.estimators.uncensored import study as learners


def test_exposed():
    models = {"regression": (None, "right"), "ipw": ("right", None), "dr": ("right", "right")}
    stacks = {method: exposed.estimator(method, *each) for method, each in models.items()}
    text = assert_lowers_for_cuda(exposed.generate, stacks, n=200, truth=exposed.truth())
    assert "cusolver" in text


def test_competing_risks():
    stacks = {method: competing.analysis(method) for method in competing.SUFFICIENT}
    assert_lowers_for_cuda(competing.generate, stacks, n=250, truth={"difference": 0})


def test_illness_death():
    # The penalized model's program is the general model's, with terms added.
    models = {model: illness_death.MODELS[model] for model in ("usual", "penalized")}
    stacks = {model: illness_death.estimator(each > 0, each > 0) for model, each in models.items()}
    truth = {model: illness_death.truth(each) for model, each in models.items()}
    assert_lowers_for_cuda(illness_death.generate, stacks, n=200, truth=truth)


def test_the_parametric_models_of_the_study_of_learners():
    stacks = {k: learners.stacks()[k] for k in ("AIPW, true models", "AIPW, linear models")}
    assert_lowers_for_cuda(learners.generate, stacks, n=200, truth={"difference": 1})
