"""The rows that `--subset` chooses."""

from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd

from eeq.base.errors import DataError, Error, ModelError, listing, warn
from eeq.estimators.cli.options import Settings
from eeq.tables.condition import condition
from eeq.tables.table import Labels, Table, observed_key

_WEIGHT = "weight in the subset"


class ColumnsWithGaps(Mapping[str, np.ndarray | Labels]):
    """A condition's columns. It keeps the gaps of those that are read without `observed`."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.table = Table.of(frame)
        self.gaps: dict[str, np.ndarray] = {}
        self.asked: set[str] = set()

    def __getitem__(self, key: str) -> np.ndarray | Labels:
        for name in self.table.names:
            if key == observed_key(name):
                self.asked.add(name)
                return self.table.series(name).notna().to_numpy()
        present = self.table.series(key).notna().to_numpy()
        self.gaps[key] = ~present
        if not present.any():
            return np.full(self.table.n, np.nan)
        column = self.table.rebuilt(keep=present, pad=False).column(key)
        place = np.cumsum(present) - 1
        if isinstance(column, Labels):
            codes = jnp.where(present, column.codes[place], -1)
            return Labels(codes, column.levels, key, column.order)
        return np.where(present, column[place], np.nan)

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


def restricted(
    frame: pd.DataFrame, text: str, fitting: Settings, subject: str | None
) -> tuple[pd.DataFrame, Settings, str]:
    """The data and the fit's options for the rows where `text` holds, and a note of them."""
    columns = ColumnsWithGaps(frame)
    try:
        with np.errstate(all="ignore"):
            keep = np.array(np.broadcast_to(condition(text)(columns), len(frame)))
    except Error as error:
        message = error.args[0].partition(" For anything else")[0].replace("where=", "--subset")
        if "has no column" in message and "==" in text:
            message += " A level needs quotes of its own, as in \"arm == 'drug'\"."
        raise type(error)(message if "--subset" in message else f"--subset: {message}") from None
    gaps = {k: rows for k, rows in columns.gaps.items() if rows.any() and k not in columns.asked}
    unknown = np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0)
    if gaps and fitting.get("missing") != "drop":
        raise DataError(
            f"--subset reads {listing(gaps)}, missing in {columns.table.describe(unknown)}. Say "
            f'what holds there, as in "observed({next(iter(gaps))}) and ...", or pass '
            'missing="drop" to leave those rows out.'
        )
    if not (keep := keep & ~unknown).any():
        raise DataError(f"--subset {text!r} holds in no row. Check it against the data.")
    note = f"The subset {text} has {keep.sum():,} of the {len(frame):,} rows."
    if gaps:
        note += f" Left out for want of {listing(gaps)}: {unknown.sum():,}."
    if subject is not None:
        ids = columns.table.series(subject)
        if len(parted := ids[keep & ids.isin(ids[~keep]).to_numpy()].unique()):
            warn(
                f"--subset keeps only some rows of the subjects {listing(parted, 3)}. Choosing on "
                "what happens during follow-up can bias the estimates: use values at entry."
            )
    if not fitting.keys() & {"strata", "fpc"}:
        return frame[keep], fitting, note
    # A survey's variance counts the units outside the subset too.
    if "fpc" in fitting and "weights" not in fitting:
        raise ModelError("With fpc= and --subset, give the sampling weights in weights= too.")
    weights = columns.table.series(fitting["weights"]) if "weights" in fitting else None
    name = fitting.get("weights", _WEIGHT)
    frame = frame.assign(**{name: keep * 1.0 if weights is None else weights.where(keep, 0)})
    return frame, fitting | {"weights": name}, f"{note} The rest stay in the design, at weight 0."
