"""What the benchmarks share: the real data's folder, and timing the command."""

import subprocess
import sys
import time
from pathlib import Path

HAARCAST = str(Path(sys.executable).with_name("haarcast"))


def data_folder(words, usage):
    """The one word of the command line that names it."""
    if len(words) != 1 or not Path(words[0]).is_dir():
        sys.exit(f"{usage}\nDATA is the folder that docs/methods/accuracy.md describes.")
    return Path(words[0]).resolve()


def timed_run(folder, *words):
    """Seconds that `haarcast run` takes in a folder, and its log."""
    start = time.perf_counter()
    done = subprocess.run(
        [HAARCAST, "run", *words], cwd=folder, capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done.stderr
