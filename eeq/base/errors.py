"""What eeq raises, and the small helpers that word its messages."""

import contextlib
import contextvars
import difflib
import inspect
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator
from types import FrameType


class Error(Exception):
    """Base of every error that eeq raises on purpose."""

    block: str | None = None


class DataError(Error):
    """The data cannot support the analysis that was asked for."""


class ModelError(Error):
    """A stack, block or option is badly built."""


class ConvergenceError(Error):
    """An estimating equation has no unique finite root, or none was found."""


class NeedsHost(Exception):
    """This cannot be done on traced data; the caller falls back to ordinary fits.

    Its message, if any, is the reason that a study gives.
    """

    block: str | None = None


class EstimationWarning(UserWarning):
    """The numbers were computed, but there is a reason to distrust them."""


_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "warnings", default=None
)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings instead of issuing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the first line of the call stack that is not eeq's."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "eeq":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)


@contextlib.contextmanager
def in_block(name: str) -> Iterator[None]:
    """Put the block's name in front of any error that does not name one yet."""
    try:
        yield
    except Error as error:
        if error.block is None:
            error.block = name
            error.args = (f"Block {name!r}: {error.args[0]}",)
        raise
    except NeedsHost as error:
        error.block = error.block or name
        raise


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(getattr(item, "item", lambda item=item: item)()) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the closest known name, or else lists them."""
    names = list(known)
    folded = {str(each).lower().strip(): each for each in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listing(names, 12)}." if names else "There are none to choose from."


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value of an option that is none of `choices`."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ModelError(f"{option}={value!r} is not known. Choose from {listing(choices, 12)}.")


# The bread is dense. At this size each copy takes 200 MB, and factoring it about a minute.
MOST_PARAMETERS = 5_000


def check_dense(count: int, subject: str) -> None:
    if count > MOST_PARAMETERS:
        raise ModelError(
            f"{subject} {count:,} parameters, and the dense bread allows {MOST_PARAMETERS:,}. "
            "Look for a continuous column used as categories; give a Cox model strata rather than "
            "indicators; or write a large fixed point as an eeq.Implicit."
        )


def check_count(option: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{option}={value!r} must be a whole number, {least} or more.")
    return int(value)


def check_tolerance(tolerance: float) -> None:
    if not (isinstance(tolerance, numbers.Real) and tolerance > 0):
        raise ModelError(f"tolerance={tolerance!r} must be a positive number.")


def check_level(level: float) -> None:
    """Refuse an interval's `level=` unless it is between 0 and 1."""
    if not (isinstance(level, numbers.Real) and 0 < level < 1):
        raise ModelError(f"level={level!r} must be between 0 and 1, such as 0.95.")
