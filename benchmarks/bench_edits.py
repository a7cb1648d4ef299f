"""What a user waits for: a refit after an edit, and the first fit of a new process."""

import tempfile
import warnings

from harness import isolated, report, timed

COVARIATES = "age + meno + nodes + grade + np.log1p(pgr)"


def standardized(formula, horizon):
    from eeq.estimators import standardized_risk

    columns = {"treatment": "hormon", "time": "dtime", "event": "death"}
    return standardized_risk(**columns, times=horizon, outcome=formula, propensity=formula)


def competing(formula, horizon):
    from eeq.estimators import competing_risks

    models = {"outcome": f"hormon + {formula}", "propensity": formula, "censoring": formula}
    return competing_risks(treatment="hormon", time="time", event="cause", times=horizon, **models)


def session(estimator, edits):
    """The seconds and the compilations of the first fit, and of a refit after each edit."""
    import jax

    import eeq.estimators

    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    data = eeq.datasets.load("rotterdam")
    data["time"] = data.rtime.where(data.recur == 1, data.dtime)
    data["cause"] = data.recur.where(data.recur == 1, 2 * data.death)
    estimator(COVARIATES, 1826.25)  # imports are left out
    warnings.simplefilter("ignore", eeq.EstimationWarning)

    def fit(formula=COVARIATES, horizon=1826.25, subset="age > 0"):
        events.clear()
        stack, rows = estimator(formula, horizon), data.query(subset)
        seconds = timed(lambda: stack.fit(rows).summary("risk", "difference", "ratio"))[0]
        return seconds, sum(name.endswith("backend_compile_duration") for name in events)

    return fit(), {what: fit(**change) for what, change in edits.items()}


EDITS = {
    "unchanged": {},
    "another covariate": {"formula": f"{COVARIATES} + chemo"},
    "another horizon": {"horizon": 1095.75},
    "a subgroup": {"subset": "nodes > 0"},
}

if __name__ == "__main__":
    for estimator in (standardized, competing):
        with tempfile.TemporaryDirectory() as cache:
            ((first, _), refits), _ = isolated(session, estimator, EDITS, cache=cache)
            ((cached, _), _), _ = isolated(session, estimator, {}, cache=cache)
        name = estimator.__name__
        report(f"{name}, first fit", f"{first:.2f} s")
        for what, (seconds, compiled) in refits.items():
            text = f"{seconds:.2f} s, {seconds / first:.0%} of the first, {compiled} compilations"
            report(f"{name}, {what}", text, "15%", seconds < 0.15 * first)
        text = f"{cached:.2f} s, {cached / first:.0%} of the first"
        report(f"{name}, new process with a filled cache", text, "30%", cached < 0.3 * first)
