"""Find columns that were computed from the period's treatment, which a regime would not reset."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from eeq.estimators.longitudinal.rows import PersonTime
from eeq.extend import Table

# A pattern counts if a column that had nothing to do with treatment would show it more rarely.
CHANCE = 1e-6


def cautions(table: Table, columns: PersonTime, names: Iterable[str]) -> list[str]:
    """Such a column, or its change, is constant among the untreated but not among the treated.

    Only rows with no treatment just before count, as past treatment may rightly fix both.
    """
    panel, treatment = columns.panel(table), str(columns.treatment)
    treated = table.numeric(treatment) != 0
    fresh, found = panel.first | ~treated[panel.previous], []
    for name in names:
        if name in (treatment, columns.period) or name not in table.names:
            continue
        numeric = table.is_numeric(name)
        values = table.numeric(name) if numeric else pd.factorize(table.series(name))[0]
        views = (values, panel.first), (values - values[panel.previous], fresh & ~panel.first)
        if any(_tells(x[rows], treated[rows]) for x, rows in (*views, (values, fresh))):
            found.append(
                f"Some values of {name!r} occur only with one treatment in that period. If it is "
                f"computed from {treatment!r}, as a cumulative dose or a product is, the regimes "
                "do not reset it and the risks are wrong: write it in the formula, as in "
                f'"I(before + {treatment})" or "{treatment}:L". If not, positivity fails there.'
            )
    return found


def _tells(values: np.ndarray, treated: np.ndarray) -> bool:
    return any(
        group.any()
        and np.ptp(values[group]) == 0
        and np.mean(values == values[group][0]) ** group.sum() < CHANCE
        for group in (treated, ~treated)
    )
