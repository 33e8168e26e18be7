import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Files that mostly simulate, draw or start processes. `pytest --durations` finds more.
SLOW_FILES = {
    Path(__file__).parent / name
    for name in (
        "adapters/binned/test_alignment.py",
        "adapters/root/test_remote.py",
        "adapters/rounding/test_limits.py",
        "adapters/rounding/test_rounding.py",
        "adapters/test_uncertainties.py",
        "analysis/combine/test_commands.py",
        "analysis/test_export.py",
        "analysis/test_scan.py",
        "calibration/test_cls.py",
        "calibration/test_engines.py",
        "calibration/test_failures.py",
        "calibration/test_store.py",
        "inference/discovery/test_discovery.py",
        "inference/discovery/test_false_discoveries.py",
        "inference/discovery/test_significance.py",
        "inference/discovery/test_slopes.py",
        "inference/discovery/test_thin_factors.py",
        "inference/test_limits.py",
        "nuisances/test_hard_models.py",
        "nuisances/test_limits.py",
        "output/test_plots.py",
        "output/test_real_results.py",
        "output/test_report.py",
        "profile/test_hard_fits.py",
        "profile/test_minima.py",
        "referee/test_finds.py",
        "referee/test_slice.py",
        "statistic/test_combined.py",
        "test_coverage.py",
        "test_docs.py",
        "test_examples.py",
        "test_jit.py",
        "test_reference.py",
        "test_tutorials.py",
    )
}


def pytest_itemcollected(item):
    if item.path in SLOW_FILES or "public_data" in getattr(item, "fixturenames", ()):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public files, which cannot ship with the project."""
    folder = os.environ.get("DEFICITHAWK_DATA")
    if not folder:
        pytest.skip("DEFICITHAWK_DATA is not set")
    return Path(folder).resolve()
