"""Write docs/api.md and the command line's options from the docstrings.

A test fails when either is out of date.
"""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from eeq.base.pytree import Frozen
from eeq.estimators.cli import catalogue
from eeq.graph.block import Block

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
COMMANDS = Path(catalogue.__file__).with_name("commands.json")
MODULES = (
    "eeq",
    "eeq.datasets",
    "eeq.extend",
    "eeq.implicit",
    "eeq.simulation",
    "eeq.models",
    "eeq.estimators",
    "eeq.estimators.multistate",
    "eeq.estimators.weighting",
)
# Classes that users get back but never construct. Their import paths are not promised.
RESULTS = (
    "eeq.fit.Fit",
    "eeq.inference.bootstrap.Bootstrap",
    "eeq.simulation.study.Study",
    "eeq.inference.verification.report.InfluenceCheck",
    "eeq.inference.verification.derivatives.DerivativeCheck",
    "eeq.inference.joint.WaldTest",
    "eeq.inference.score_test.ScoreTest",
    "eeq.solvers.fixed_point.Convergence",
    "eeq.blocks.design.FittedDesign",
    "eeq.models.glm.FittedGLM",
    "eeq.models.multinomial.FittedMultinomial",
    "eeq.models.propensity.FittedPropensity",
    "eeq.models.three_states.hazards.Hazards",
    "eeq.models.cox.FittedCox",
    "eeq.models.fine_gray.FittedFineGray",
    "eeq.models.curves.FittedKaplanMeier",
    "eeq.models.curves.FittedAalenJohansen",
    "eeq.models.weibull.FittedWeibull",
    "eeq.models.proportionality.HazardsTest",
    "eeq.models.pooled.PooledCells",
    "eeq.models.pooled.FittedPooled",
    "eeq.tables.grid_design.GridDesign",
    "eeq.models.processes.CountingProcess",
    "eeq.models.processes.TimeProcess",
)
# Of these, only the members that docs/extending.md lists are promised.
SEEN = {"Block", "Context", "Factor", "Formula", "Frozen", "Sum", "Summary", "Table"}
# These have a name for annotations, and are made by eeq.
GIVEN = {"Coded", "Context", "Factor", "FitView", "Formula", "Grid", "Panel", "Table"}
# Methods that serve eeq's own estimators.
INTERNAL = {
    "centred_baseline",
    "increments",
    "relative_hazard",
    "seen",
    "is_absorbed",
    "in_period",
    "lag",
    "why_inexact",
}


def signature(item: Any) -> str:
    parameters = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(item).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def prose(item: Any) -> str:
    """A docstring, with its `Args:` and `Returns:` sections as Markdown."""
    text = inspect.cleandoc(item.__doc__ or "")

    def as_list(section: re.Match[str]) -> str:
        entries = re.split(r"\n    (?=\S)", section[1])
        pairs = (" ".join(entry.split()).partition(": ") for entry in entries if entry.strip())
        return "\n".join(f"- `{name}`: {about}" for name, _, about in pairs)

    text = re.sub(r"^(?:Args|Attributes):((?:\n    .*)+)", as_list, text, flags=re.M)
    return re.sub(
        r"^Returns:((?:\n    .*)+)",
        lambda m: "Returns: " + " ".join(m[1].split()),
        text,
        flags=re.M,
    )


def members(kind: type) -> Iterator[str]:
    """The documented methods and properties. A block's are the engine's business."""
    if issubclass(kind, Block | Exception) or hasattr(kind, "propensity_block"):
        return
    for name, member in inspect.getmembers_static(kind):
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        public = (not name.startswith("_") or name == "__getitem__") and name not in INTERNAL
        ours = inspect.isfunction(function) and function is not Frozen.replace
        if public and ours and function.__doc__:
            call = signature(member) if member is function else ""
            yield f"#### `.{name}{call}`\n\n{prose(function)}"


def entry(name: str, item: Any, *, constructed: bool = True) -> Iterator[str]:
    yield f"### {name}"
    if name in SEEN:
        yield f"{prose(item).partition(chr(10) * 2)[0]} See [Writing a block](extending.md)."
        return
    is_error = isinstance(item, type) and issubclass(item, Exception)
    if constructed and name not in GIVEN and not is_error:
        yield f"```text\n{name}{signature(item)}\n```"
    yield prose(item)
    if isinstance(item, type):
        yield from members(item)


def is_ours(item: Any) -> bool:
    """Not an annotation, such as `ByRow`."""
    return item.__module__.startswith("eeq")


def render() -> str:
    parts = [
        "# API reference",
        "These names are the public interface. The page is written from the docstrings by "
        "`make api`.",
    ]
    results = [pkgutil.resolve_name(path) for path in RESULTS]
    seen = list(results)
    for module in map(importlib.import_module, MODULES):
        parts.append(f"## `{module.__name__}`")
        for name in module.__all__:
            item = getattr(module, name)
            if (
                (inspect.isclass(item) or inspect.isfunction(item))
                and is_ours(item)
                and item not in seen
            ):
                seen.append(item)
                parts += entry(name, item)
    parts.append("## Objects that you get back")
    for kind in results:
        parts += entry(kind.__name__, kind, constructed=False)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
    COMMANDS.write_text(catalogue.render(), encoding="utf-8")
