"""The frailty illness-death model: passes over the data against plain EM, memory, and scaling."""

import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
from harness import isolated, report, timed

from eeq.estimators import illness_death, multistate
from eeq.implicit import convergence
from eeq.solvers import fixed_point

# What plain EM needs on the reference data, and R's semicmprskcoxmsm spends on one iteration.
EM_PASSES, R_SECONDS = 2293, 0.6
REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "illness_death_sim.csv"
PARAMETERS = ("beta", "frailty_variance")

# The reference data are few, and only their fit's cost matters here.
warnings.filterwarnings("ignore", ".*frailty variance is weakly determined")


def stack(frailty=True):
    columns = {"time1": "X1", "event1": "delta1", "time2": "X2", "event2": "delta2"}
    options = {"times": [0.2, 0.4, 0.6], "landmark": 0.1, "frailty": frailty}
    return illness_death(treatment="A", **columns, propensity="Z1 + Z2 + Z3", **options)


def counts():
    """The solver's passes, and the Jacobian products for the parameters and for all terms."""
    products, gmres = [], fixed_point.gmres

    def counting(product, *args, **options):
        def counted(row):
            # The rows of zeros that fill a batch are counted too.
            jax.debug.callback(lambda: products.append(1))
            return product(row)

        return gmres(counted, *args, **options)

    with mock.patch.object(fixed_point, "gmres", counting):
        fit = stack().fit(pd.read_csv(REFERENCE))
        fit.summary(*PARAMETERS)
        jax.effects_barrier()
        few = len(products)
        fit.summary()
        jax.effects_barrier()
    return len(convergence(fit).history), few, len(products), len(fit.params)


def costs():
    """Seconds for a first fit; and, once compiled, for one pass and for whole fits."""
    data = pd.read_csv(REFERENCE)
    first, fit = timed(stack().fit, data)
    system = next(
        each for each in fit._estimates.plan.systems if isinstance(each, fixed_point.Iterated)
    )
    point = system.scope.restrict(fit._estimates.point)
    one = np.median([timed(system._pass, point)[0] for _ in range(200)])

    def whole(*blocks):
        return min(timed(lambda: stack().fit(data).summary(*blocks))[0] for _ in range(3))

    return first, one, whole(*PARAMETERS), whole()


def at_size(n, frailty):
    """Seconds for a compiled fit with every standard error."""
    data = pd.DataFrame(multistate.generate(0, n, frailty_variance=float(frailty)))
    stack(frailty).fit(data)
    start = time.perf_counter()
    stack(frailty).fit(data).summary()
    return time.perf_counter() - start


if __name__ == "__main__":
    most = EM_PASSES // 10
    passes, few, every, terms = isolated(counts)[0]
    report("passes to the solution, with the search for a second mode", passes)
    # Besides GMRES: the final checks (1 + 2 for the finer rule), one linearisation, worth three
    # passes, and a last product for each row of the batch.
    total = passes + few + 6 + fixed_point.BATCH
    report(
        f"the same with standard errors for beta and the variance ({few} Jacobian products)",
        total,
        f"at most {most}",
        total <= most,
    )
    report(f"Jacobian products for all {terms} terms, risks included", every)
    first, one, parameters, everything = isolated(costs)[0]
    report("n = 500, first fit, compiling included", f"{first:.1f} s")
    report("one pass", f"{one * 1e3:.2f} ms")
    for what, seconds in (("beta and the variance", parameters), (f"{terms} terms", everything)):
        report(
            f"whole fit with standard errors for {what}",
            f"{seconds:.2f} s, the cost of {seconds / one:.0f} passes here "
            f"or {seconds / R_SECONDS:.1f} of R's",
        )
    small = 2_000
    for frailty, name in ((True, "general"), (False, "usual")):
        (fast, less), (slow, more) = (isolated(at_size, n, frailty) for n in (small, 10 * small))
        report(
            f"{name} model, n = {10 * small:,}", f"{slow:.1f} s, {more:.2f} GB", "2 GB", more < 2
        )
        report(
            f"{name} model, ten times the subjects",
            f"{slow / fast:.1f} times the time, {more / less:.1f} times the memory",
            "at most 15",
            max(slow / fast, more / less) <= 15,
        )
