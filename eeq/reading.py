"""Read a data file."""

import os

import pandas as pd


def read(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file into a DataFrame."""
    return pd.read_csv(path)
