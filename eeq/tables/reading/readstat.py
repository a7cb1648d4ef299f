"""Call pyreadstat in a process of its own, as a corrupt file can crash its C code.

That process runs this file as a script, so it imports nothing of eeq.
"""

import io
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

# The columns, and pyreadstat's metadata.
Contents: TypeAlias = tuple[dict[str, Any], Any]


def read(reader: str, content: bytes, options: Mapping[str, object]) -> Contents:
    """What `pyreadstat.<reader>` gives, raises or warns of."""
    if not sys.executable or getattr(sys, "frozen", False):  # there is no Python to start
        return read_here(reader, content, options)
    done = subprocess.run(
        [sys.executable, "-P", __file__],
        input=pickle.dumps((sys.path, reader, content, options)),
        capture_output=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(f"pyreadstat stopped on it: {said or f'exit status {done.returncode}'}")
    outcome, cautions = pickle.loads(done.stdout)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def read_here(reader: str, content: bytes, options: Mapping[str, object]) -> Contents:
    import numpy as np
    import pyreadstat

    # A dictionary saves importing pandas.
    columns, about = getattr(pyreadstat, reader)(
        io.BytesIO(content), disable_datetime_conversion=True, output_format="dict", **options
    )
    for name, stored in about.readstat_variable_types.items():
        if stored != "string":
            columns[name] = np.array(columns[name], float)
    return columns, about


def _serve() -> None:
    # Whatever the library prints must stay out of the answer.
    with open(os.dup(1), "wb") as answer, warnings.catch_warnings(record=True) as caught:
        os.dup2(2, 1)
        sys.path[:], *request = pickle.load(sys.stdin.buffer)
        outcome: Contents | Exception
        try:
            outcome = read_here(*request)
        except Exception as error:
            outcome = error
        pickle.dump((outcome, [each.message for each in caught]), answer)


if __name__ == "__main__":
    _serve()
