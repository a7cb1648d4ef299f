"""From a posed problem to estimates that have been checked."""

from collections.abc import Callable, Sequence

from eeq.base.errors import Error, collected_warnings
from eeq.engine.discovery import NeedsExactSize
from eeq.engine.estimates import Estimates
from eeq.engine.problem import Problem
from eeq.engine.sandwich import Gates, Solution
from eeq.engine.weight_checks import Bench, Witness
from eeq.runtime.memory import TooLarge


def estimate(
    problem: Problem,
    solve: Callable[[Problem], Solution] = Problem.solve,
    cautions: Sequence[str] = (),
    gates: Gates | None = None,
) -> Estimates:
    """Solve and test the stack, on the exact rows if padding shows, and issue its new warnings."""
    try:
        solution, doubts = _tested(problem, solve)
    except NeedsExactSize:
        problem = problem.repadded()
        solution, doubts = _tested(problem, solve)
    if witness := Witness.of(problem, solution.point.theta):
        problem.guards.append(witness.changed)
    return Estimates(problem, solution, cautions, gates).reviewed(doubts)


def _tested(problem: Problem, solve: Callable[[Problem], Solution]) -> tuple[Solution, list[str]]:
    bench = Bench(problem)
    bench.warm()
    try:
        with collected_warnings() as doubts:
            solution = solve(problem)
    except TooLarge:
        raise
    except Error:
        start = problem.inputs.start
        if problem.is_padded and (bench.unweighted(start) or not bench.ignores_padding(start)):
            raise NeedsExactSize from None
        raise
    problem.misuses.extend(bench.misuses(solution.point.theta))
    return solution, doubts + [text for _, text in problem.misuses]


def misuse_of_weights(problem: Problem) -> list[str]:
    """The warnings of `Bench`, on data that need not be solvable. It may raise `NeedsExactSize`."""
    bench = Bench(problem)
    if not bench.programs and (bench.rows_count_units or not problem.plan.programs):
        return []
    try:
        with collected_warnings():
            theta = problem.solve().point.theta
    except Error:
        theta = problem.inputs.start
    return [text for _, text in bench.misuses(theta)]
