"""Run the manual's examples, and write what they print into the pages.

    python tools/examples.py [PAGE ...]

A page's `python` blocks share one namespace, in order. A `text` block straight after one is its
output: what it prints, with eeq's warnings and errors as `EstimationWarning: ...` and
`DataError: ...`. Three dots there stand for anything left out. A block that cannot run here, such
as one for a cluster, is fenced as `py`. A figure that an example saves as `risk.png` is written
to wherever the page shows an image of that name.
"""

import contextlib
import decimal
import io
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import eeq

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
_IMAGE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
_NUMBER = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
# Below this, a number is rounding error, which differs between machines.
_NOISE = 1e-10


class Run(NamedTuple):
    shown: str | None
    printed: str
    complained: bool


def run(text: str, name: str, home: Path | None = None) -> Iterator[Run]:
    """Run a page's examples in a folder of their own; keep its figures if it has a `home`."""
    namespace = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for number, found in enumerate(EXAMPLE.finditer(text), 1):
            code = compile(found[2], f"{name}, example {number}", "exec")
            yield Run(found[3], *_output(code, namespace, "Error: " in (found[3] or "")))
        for image in map(Path, _IMAGE.findall(text)):
            if not Path(image.name).exists():
                raise FileNotFoundError(f"{name} shows {image}, which none of its examples saves.")
            if home is not None:
                (home / image).parent.mkdir(exist_ok=True)
                shutil.copyfile(image.name, home / image)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def _output(code: object, namespace: dict[str, object], may_fail: bool) -> tuple[str, bool]:
    printed, complaints = io.StringIO(), []

    def complain(problem: Exception, *_: object) -> None:
        complaints.append(problem)
        print(textwrap.fill(f"{type(problem).__name__}: {problem}", 100, break_on_hyphens=False))

    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        warnings.simplefilter("always", eeq.EstimationWarning)
        warnings.showwarning = complain
        try:
            exec(code, namespace)
        except eeq.Error as error:
            if not may_fail:
                raise
            complain(error)
    return printed.getvalue(), bool(complaints)


def _close(shown: str, printed: str) -> bool:
    """Whole numbers must be equal; others may be out by one in the last digit shown."""
    if shown.lstrip("-").isdecimal() and printed.lstrip("-").isdecimal():
        return int(shown) == int(printed)
    a, b = decimal.Decimal(shown), decimal.Decimal(printed)
    unit = decimal.Decimal(1).scaleb(a.as_tuple().exponent)
    return abs(a - b) <= unit / (2 if unit >= 1 else 1) or max(abs(a), abs(b)) < _NOISE


def agrees(shown: str, printed: str) -> bool:
    """Whether the page shows what was printed, apart from spacing and rounding."""

    def tokens(text: str) -> list[str]:
        return " ".join(_NUMBER.split(text.replace("...", " … "))).split()

    def same(a: str, b: str) -> bool:
        return a == b or bool(_NUMBER.fullmatch(a) and _NUMBER.fullmatch(b) and _close(a, b))

    actual, reached = tokens(printed), {0}
    for token in tokens(shown):
        if token == "…":
            reached = set(range(min(reached, default=len(actual) + 1), len(actual) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(actual) and same(token, actual[at])}
    return len(actual) in reached


def refreshed(text: str, name: str, home: Path | None = None) -> str:
    """The page, with output added where it lacks any and replaced where it is wrong."""
    runs = iter(list(run(text, name, home)))

    def with_output(found: re.Match[str]) -> str:
        shown, printed, _ = next(runs)
        if agrees(shown or "", printed):
            return found[0]
        lines = "".join(line.rstrip() + "\n" for line in printed.rstrip().splitlines())
        return f"{found[1]}\n```text\n{lines}```\n" if lines else found[1]

    return EXAMPLE.sub(with_output, text)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        before = page.read_text(encoding="utf-8")
        if (after := refreshed(before, page.name, page.parent)) != before:
            page.write_text(after, encoding="utf-8")
            print(f"Rewrote {page}")
