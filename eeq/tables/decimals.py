"""Single-precision columns as the decimals that they display.

Widened as it is, a single-precision 0.1 is more than 0.1, and fails `x <= 0.1`.
"""

import numpy as np
import pandas as pd


def to_decimals(frame: pd.DataFrame, *, computed: bool) -> pd.DataFrame:
    """Convert, in place, the columns that were typed; and with `computed`, the others too.

    Those are best left while their owner holds the old values, and may compare with one of them.
    """
    for position, dtype in enumerate(frame.dtypes.values):
        if getattr(dtype, "numpy_dtype", dtype) == np.float32:
            values = frame.iloc[:, position].to_numpy(np.float32, na_value=np.nan)
            if computed or _are_typed_fractions(values):
                codes, distinct = pd.factorize(values, use_na_sentinel=False)
                frame.isetitem(position, distinct.astype(str).astype(float)[codes])
    return frame


def _are_typed_fractions(values: np.ndarray) -> bool:
    def short(part: np.ndarray) -> bool:
        # One or two may have been computed, such as an imputed mean.
        return sum(np.float32(f"{x:.6g}") != x for x in pd.unique(part) if x == x) <= 2

    return short(values[:64]) and bool((values > np.floor(values)).any()) and short(values)
