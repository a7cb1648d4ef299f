"""Run the notebooks, or those named, and save them with their outputs."""

import re
import sys
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"

for path in sorted(FOLDER.glob("*.ipynb")):
    if len(sys.argv) == 1 or path.stem in sys.argv[1:]:
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        nbclient.execute(notebook, cwd=str(FOLDER), timeout=1800, record_timing=False)
        # A warning names its cell's temporary file, which differs in every run.
        for output in (each for cell in notebook.cells for each in cell.get("outputs", ())):
            if output.get("name") == "stderr":
                output.text = re.sub(r"\S*ipykernel_\d+\S*: ", "", output.text)
        nbformat.write(notebook, path)
