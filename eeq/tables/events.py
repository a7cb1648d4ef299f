"""Columns of events and of their times, checked."""

import numpy as np
from jaxtyping import Array

from eeq.base.arrays import ByRow, Mask
from eeq.tables.table import Table


def event_codes(table: Table, event: str, *, causes: bool = False) -> Array:
    """A column that is 0 for no event and 1 for one; with `causes`, 1, 2, ... for each cause."""
    xp, code = table.xp, table.numeric(event)
    if causes:
        table.require(
            (code >= 0) & (code == xp.round(code)),
            f"The event {event!r} is {{value}} in {{rows}}. Code it 0 for censored, "
            "and 1, 2, ... for the causes.",
            event,
        )
        return code
    table.require(
        ~(((code == 1) | (code == 2)).all() & (code == 2).any()),
        f"The event {event!r} is coded 1 and 2. If that is R's convention, 1 for censored and 2 "
        "for an event, subtract 1: eeq reads 0 as censored and 1 as an event.",
    )
    table.require(
        (code == 0) | (code == 1),
        f"The event {event!r} is {{value}} in {{rows}}. Code it 0 for censored and 1 for an event; "
        "competing causes need cause=, AalenJohansen or competing_risks.",
        event,
    )
    return code


def may_be_tied(table: Table, times: ByRow, among: Mask) -> bool:
    """False only if no two subjects `among` the rows share a time, so that simpler code will do.

    It is true under `frequencies=`, and in a compiled study, whose replicates share their code.
    """
    if table.traced or (table.sampling is not None and table.sampling.frequencies is not None):
        return True
    chosen = times[among & table.real]
    return len(np.unique(chosen)) < len(chosen)
