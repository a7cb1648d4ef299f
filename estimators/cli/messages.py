"""Warnings and errors, each in a line. This is all that a refused command needs to load."""

import re
import sys


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that a label cannot drive the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(text))


def warn(message: object, *_: object, **__: object) -> None:
    """Also stands in for `warnings.showwarning`."""
    lines = map(printable, str(message).split("\n"))
    print("warning: " + "\n  ".join(lines), file=sys.stderr)


def fail(message: str, status: int) -> int:
    print(f"error: {printable(message)}", file=sys.stderr)
    return status
