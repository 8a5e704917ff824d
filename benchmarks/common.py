"""What the benchmarks share: the real data's folder, and timing the command."""

import subprocess
import sys
import time
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"
HAARCAST = str(Path(sys.executable).with_name("haarcast"))


def timed_run(folder, *words):
    """Seconds that `haarcast run` takes in a folder, and its log."""
    start = time.perf_counter()
    done = subprocess.run(
        [HAARCAST, "run", *words], cwd=folder, capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done.stderr
