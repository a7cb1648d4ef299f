"""A study's design: what is fitted to what, and which terms are recorded."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from eeq.base.errors import Error, ModelError, collected_warnings, listing, nearest
from eeq.engine.estimates import Reviewer
from eeq.engine.plan import Plan
from eeq.engine.problem import Options, Problem
from eeq.simulation.generation import Generator, changed
from eeq.simulation.levels import Census, Expected, categorical_columns
from eeq.simulation.scenarios import Scenario, true_values
from eeq.solvers.fixed_point import FixedPoint
from eeq.stack import Stack
from eeq.tables.frames import as_frame
from eeq.tables.table import Table

# How many data sets are tried for one on which a stack can be set up, and for how many seconds.
MOST_PILOTS, PATIENCE = 100, 60


class Target(NamedTuple):
    stack: str
    label: str  # its name in the results
    term: str  # its name in the fit
    scale: str | None
    truth: float


class Form(NamedTuple):
    """What was learnt of a stack when it was set up."""

    pilot: int  # the replicate that gives compiled code its form
    digests: list[str]  # of the user's code, as the caller traced it
    reviewers: list[str]  # the blocks that look over a finished fit
    levels: Expected


@dataclasses.dataclass(frozen=True)
class Cell:
    """All that a worker needs to run one scenario."""

    generator: Generator
    stacks: dict[str, Stack]
    options: dict[str, Options]
    forms: dict[str, Form]
    targets: tuple[Target, ...]

    def pilot(self, name: str) -> Problem:
        """A stack on the data set that gives compiled code its form."""
        form = self.forms[name]
        problem = _posed(self.generator, form.pilot, self.stacks[name], self.options[name])
        if _digests(problem.plan) != form.digests:
            raise changed(f"A function of the stack {name!r}")
        return problem

    def check_unchanged(self, names: Iterable[str] = ()) -> None:
        """Refuse to go on if the generator, or one of these stacks, is no longer the study's."""
        self.generator.check_unchanged()
        with collected_warnings():
            for name in names:
                if self.forms[name].digests:
                    self.pilot(name)

    @property
    def reviewers(self) -> dict[str, list[str]]:
        return {name: form.reviewers for name, form in self.forms.items()}

    def terms(self, stack: str) -> list[str]:
        return [target.term for target in self.targets if target.stack == stack]


def check_stacks(stacks: Any) -> dict[str, Stack]:
    stacks = {"stack": stacks} if isinstance(stacks, Stack) else stacks
    if not isinstance(stacks, Mapping) or not stacks:
        raise ModelError('stacks= is a dictionary of stacks by name, as in {"dr": stack}.')
    for name, stack in stacks.items():
        if not (isinstance(name, str) and isinstance(stack, Stack) and stack.blocks):
            raise ModelError(
                f"stacks= holds a {type(stack).__name__} under {name!r}. "
                "Give an eeq.Stack with blocks, under a name that is text."
            )
    return dict(stacks)


def fit_options(stacks: Mapping[str, Stack], **given: Any) -> dict[str, Options]:
    """Each option is one value for all stacks, or a dictionary by stack."""
    chosen: dict[str, dict[str, Any]] = {name: {} for name in stacks}
    for option, value in given.items():
        by_stack = value if isinstance(value, Mapping) else dict.fromkeys(stacks, value)
        for name, each in by_stack.items():
            if name not in stacks:
                raise ModelError(f"{option}= names {name!r}, no stack. {nearest(name, stacks)}")
            chosen[name][option] = each
    return {name: Options(**each) for name, each in chosen.items()}


def lay_out(
    generate: Callable[..., Any],
    scenarios: list[Scenario],
    stacks: dict[str, Stack],
    options: dict[str, Options],
    truth: Any,
    seed: int,
) -> list[Cell]:
    """Set every stack up in every scenario, so that a mistake is reported before any work."""
    names, cells = [*stacks, *(scenario.name for scenario in scenarios)], []
    # The replicates give these warnings again, and the study counts them.
    with collected_warnings():
        for scenario in scenarios:
            generator = Generator(generate, scenario, seed)
            wanted = {name: true_values(truth, scenario, name, names) for name in stacks}
            _check_blocks(wanted, stacks)
            forms, targets = {}, []
            census = functools.cache(functools.partial(Census.of, generator))
            for name, stack in stacks.items():
                try:
                    pilot, levels = _pilot(
                        generator, census, name, stack, options[name], wanted[name]
                    )
                except Exception as error:
                    where = f" in the scenario {scenario.name!r}" if scenario.name else ""
                    error.add_note(f"This came from setting up the stack {name!r}{where}.")
                    raise
                plan = pilot.problem.plan
                forms[name] = Form(pilot.replicate, _digests(plan), _reviewers(plan), levels)
                targets += pilot.targets
            generator.settle(min(form.pilot for form in forms.values()))
            cells.append(Cell(generator, stacks, options, forms, tuple(targets)))
    return cells


def _posed(generator: Generator, replicate: int, stack: Stack, options: Options) -> Problem:
    """With as many rows as traced data have. A grid has a spare one, so that padding is tested."""
    room = generator.grid and generator.grid + 1
    table = Table(*as_frame(generator.data(replicate)), room=room)
    return Problem.pose(stack.blocks, table, options, pad=room is not None)


def _digests(plan: Plan) -> list[str]:
    return [program.digest for program in plan.programs]


def _reviewers(plan: Plan) -> list[str]:
    """A fixed point's warnings, as of a boundary or a second mode, also come only on the host."""
    nodes = (x for x in plan.nodes.values() if isinstance(x.block, Reviewer | FixedPoint))
    return list(dict.fromkeys(node.group for node in nodes))


def _block(key: str) -> str:
    return key.partition("[")[0]


def _check_blocks(wanted: dict[str, dict[str, np.ndarray]], stacks: dict[str, Stack]) -> None:
    """A stack may lack a block that another has."""
    for name, keys in wanted.items():
        for key in keys:
            if not any(key in wanted[k] and _block(key) in s.blocks for k, s in stacks.items()):
                raise ModelError(
                    f"truth= names {key!r}, but the stack {name!r} has no such block. "
                    f"{nearest(_block(key), stacks[name].blocks)}"
                )
        if not any(_block(key) in stacks[name].blocks for key in keys):
            raise ModelError(
                f"truth= names no block of the stack {name!r}, so nothing of it would be "
                f"recorded. Add one of {listing(stacks[name].blocks)}."
            )


class _Pilot(NamedTuple):
    replicate: int
    problem: Problem
    targets: list[Target]


def _pilot(
    generator: Generator,
    survey: Callable[[frozenset[str]], Census],
    name: str,
    stack: Stack,
    options: Options,
    truth: dict[str, Any],
) -> tuple[_Pilot, Expected]:
    """A replicate that has every term, and levels as usual as can be. It need not be solvable."""
    truth = {key: values for key, values in truth.items() if _block(key) in stack.blocks}
    pilot = _first_usable(generator, name, stack, options, truth)
    census = survey(categorical_columns(pilot.problem.table))
    for replicate in census.more_usual_than(pilot.replicate):
        with contextlib.suppress(Error):
            problem = _posed(generator, replicate, stack, options)
            pilot = _Pilot(replicate, problem, _targets(name, problem.plan, truth))
            break
    return pilot, Expected.of(pilot.problem.table, census)


def _first_usable(
    generator: Generator, name: str, stack: Stack, options: Options, truth: dict[str, Any]
) -> _Pilot:
    errors: list[Exception] = []
    start = time.process_time()
    while len(errors) < MOST_PILOTS and (not errors or time.process_time() < start + PATIENCE):
        try:
            problem = _posed(generator, len(errors), stack, options)
        except ModelError:
            raise
        except Exception as error:
            errors.append(error)
            continue
        try:
            return _Pilot(len(errors), problem, _targets(name, problem.plan, truth))
        except ModelError as error:
            # A rare level, and its terms, may be absent from this data set.
            errors.insert(0, error)
    errors[0].add_note(f"None of the first {len(errors)} data sets could be used.")
    raise errors[0]


def _targets(stack: str, plan: Plan, truth: dict[str, np.ndarray]) -> list[Target]:
    known, targets = plan.terms, {}
    for key, values in truth.items():
        terms = [t for t, (node, _) in known.items() if key in (t, node.name, node.group)]
        if not terms:
            raise ModelError(f"truth= names {key!r}, which is no term. {nearest(key, known)}")
        if len(values) == 1 and np.isnan(values[0]):
            values = np.repeat(values, len(terms))
        if len(values) != len(terms):
            raise ModelError(
                f"truth= gives {len(values)} for the {len(terms)} terms of {key!r}: "
                f"{listing(terms)}. Give a value for each, in that order, or name single terms."
            )
        for term, value in zip(terms, values, strict=True):
            label, scale = key if len(terms) == 1 else term, known[term][0].block.interval_scale
            targets[term] = Target(stack, label, term, scale, float(value))
    return list(targets.values())
