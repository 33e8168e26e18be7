"""A warm `limit` on a small file, against the imports that any such program needs."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

MAKE_FILES = Path(__file__).parents[1] / "examples/root_quickstart/make_files.py"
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
        best_seconds(str(MAKE_FILES), folder, repeats=1)
        path, from_root = Path(folder) / "small.yaml", Path(folder) / "analysis.yaml"
        path.write_text(ANALYSIS)
        return {
            "imports": best_seconds("-c", "import numba, scipy.stats, pyhf"),
            "limit": best_seconds("-m", "deficithawk", "limit", str(path), "--no-cache"),
            "ROOT example": best_seconds(
                "-m", "deficithawk", "limit", str(from_root), "--no-cache"
            ),
            "help": best_seconds("-m", "deficithawk", "--help"),
        }
