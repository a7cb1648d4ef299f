"""Run every `bench_*.py` in this folder, or those named: `make bench ONLY="aipw cox"`."""

import subprocess
import sys
from pathlib import Path

failed = []
for path in sorted(Path(__file__).parent.glob("bench_*.py")):
    name = path.stem.removeprefix("bench_")
    if len(sys.argv) == 1 or name in sys.argv[1:]:
        print(name, flush=True)
        if subprocess.run([sys.executable, path], check=False).returncode:
            failed.append(name)
sys.exit(f"Failed to run: {', '.join(failed)}" if failed else 0)
