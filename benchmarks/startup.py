"""A warm `limit` on a small file, against the imports that any such program needs."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

ANALYSIS = """
version: 1
signal: {values: [2, 1.5, 1]}
backgrounds: {known: {values: [0.5, 1.5, 3]}}
data: {values: [1, 2, 14]}
regions: {bin: below}
"""


def best_seconds(*arguments: str, repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return min(times)


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "analysis.yaml"
        path.write_text(ANALYSIS)
        return {
            "imports": best_seconds("-c", "import numba, scipy.stats, pyhf"),
            "limit": best_seconds("-m", "deficithawk", "limit", str(path), "--no-cache"),
            "help": best_seconds("-m", "deficithawk", "--help"),
        }
