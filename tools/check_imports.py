"""Fail if a layer imports one above it: the engine, then models, then estimators."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

FORBIDDEN = {"eeq": {"models", "estimators"}, "models": {"estimators"}, "estimators": set()}


def imported(path: Path) -> Iterator[tuple[int, str]]:
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            prefix = "." * node.level + (node.module or "")
            yield from ((node.lineno, f"{prefix}.{alias.name}") for alias in node.names)


def faults(root: Path) -> Iterator[str]:
    for layer, above in FORBIDDEN.items():
        for path in sorted((root / layer).rglob("*.py")):
            for line, name in imported(path):
                top, _, rest = name.partition(".")
                # The folders are installed only under `eeq`, so other spellings break a wheel.
                if top in ("", "models", "estimators") or (
                    top == "eeq" and rest.partition(".")[0] in above
                ):
                    yield f"{path.relative_to(root)}:{line}: {layer}/ may not import {name}"


if __name__ == "__main__":
    found = list(faults(Path(__file__).parents[1]))
    print("\n".join(found) or "Imports point the right way.")
    sys.exit(bool(found))
