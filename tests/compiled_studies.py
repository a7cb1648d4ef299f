"""Checks of a study's compiled path."""

from unittest import mock

import numpy as np
from numpy.testing import assert_allclose

import eeq
from eeq.runtime import batching
from eeq.simulation import cells
from eeq.simulation.compiled import CompiledCell, Untraced
from eeq.simulation.scenarios import expand


def assert_equals_fits(study, terms=None, count=None, rtol=1e-7):
    """The rows of the first `count` replicates are what `Stack.fit` gives on their data."""
    results = study.results.query(f"replicate < {count or np.inf}")
    keys = [key for key in ("replicate", "stack", "scenario") if key in results]
    for key, rows in results.groupby(keys):
        try:
            table = study.fit(*key).summary(*(terms or rows.term))
        except eeq.Error as error:
            assert (rows.status == str(error)).all() and rows.estimate.isna().all()
        else:
            assert (rows.status == "ok").all()
            assert_allclose(rows[table.columns], table, rtol=rtol, atol=1e-12)


def assert_lowers_for_cuda(generate, stacks, *, n, truth, scenarios=None, **options):
    """Every stack lowers for CUDA, mapped over replicates, with no call to the host.

    The arguments are those of `eeq.simulate`. Only the first scenario is lowered, and the study is
    not compiled. Gives the program's text.
    """
    stacks = cells.check_stacks(stacks)
    first = expand(scenarios, n)[:1]
    (cell,) = cells.lay_out(generate, first, stacks, cells.fit_options(stacks, **options), truth, 0)
    generator = cell.generator
    assert generator.traceable, generator.refusal
    with mock.patch.object(batching, "side_by_side", lambda: True):
        code = CompiledCell(cell)
        assert not code.refused, code.refused
        traced = code.program.trace(generator.keys([0])[0], generator.arguments)
    untraced = {k: x.reason for k, x in traced.out_info.items() if isinstance(x, Untraced)}
    assert not untraced, untraced
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text
    return text
