"""Upper limits that stay valid under unknown backgrounds.

An implementation of deficit hawks (J. Aalbers, arXiv:2204.03264) for pyhf models and ROOT files.
"""

# `__all__` alone lists the public names. The stars only show them to editors and type checkers.
# ruff: noqa: F403, F405

import importlib
from typing import TYPE_CHECKING, Any

from deficithawk._version import __version__
from deficithawk.errors import ComputationError, DeficitHawkError, DeficitHawkWarning, InputError

if TYPE_CHECKING:
    from deficithawk import plots
    from deficithawk.adapters.export.document import Export
    from deficithawk.analysis.interface.analysis import Analysis
    from deficithawk.api import *
    from deficithawk.output.documents import load_result
    from deficithawk.output.hepdata import write_hepdata
    from deficithawk.output.report import write_report
    from deficithawk.output.shards import merge_scans
    from deficithawk.output.tables import scan_csv
    from deficithawk.results.parts import *
    from deficithawk.results.types import *

__all__ = [
    "Analysis",
    "Band",
    "Binning",
    "Bins",
    "Candidate",
    "ChannelYields",
    "Comparison",
    "ComputationError",
    "ControlFit",
    "Coverage",
    "CoveragePoint",
    "CurvePoint",
    "DeficitHawkError",
    "DeficitHawkWarning",
    "Discovery",
    "Distrusted",
    "Estimate",
    "Excess",
    "Export",
    "FittedChannel",
    "Hypotest",
    "InputError",
    "Inspection",
    "Limit",
    "Observable",
    "Prediction",
    "Projection",
    "Quantity",
    "Ranking",
    "Region",
    "Result",
    "Scan",
    "ScanPoint",
    "Sensitivity",
    "SensitivityPoint",
    "Thresholds",
    "__version__",
    "compare",
    "coverage",
    "discover",
    "export",
    "hypotest",
    "inspect",
    "load_result",
    "merge_scans",
    "merge_toys",
    "plots",
    "scan",
    "scan_csv",
    "sensitivity",
    "thresholds",
    "upper_limit",
    "write_hepdata",
    "write_report",
]

# Names are imported on first use, so that `deficithawk --help` loads no numerical library.
_HOMES = {
    "Analysis": "analysis.interface.analysis",
    "Export": "adapters.export.document",
    "load_result": "output.documents",
    "merge_scans": "output.shards",
    "scan_csv": "output.tables",
    "write_hepdata": "output.hepdata",
    "write_report": "output.report",
}


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'deficithawk' has no attribute {name!r}")
    if name == "plots":
        return importlib.import_module("deficithawk.plots")
    home = _HOMES.get(name, "api" if name.islower() else "results.types")
    module = importlib.import_module(f"deficithawk.{home}")
    # `results.types` stands for the `parts` of results too.
    return getattr(module if hasattr(module, name) else module.parts, name)


# Hidden from type checkers, which would otherwise let any mistyped name pass.
if not TYPE_CHECKING:
    __getattr__ = _load


def __dir__() -> list[str]:
    return list(__all__)
