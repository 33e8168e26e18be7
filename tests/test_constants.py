"""docs/constants.md says what the source says. Both are only read: nothing is imported."""

import ast
import functools
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src" / "deficithawk"
PAGE = (ROOT / "docs" / "constants.md").read_text()
LAYERS = ["inference", "nuisances", "calibration", "profile", "statistic", "regions", "model"]
ADAPTERS = [
    "binned",
    "datacard",
    "densities",
    "detector",
    "rounding",
    "sources",
    "workspace",
    "xml",
]

# The constants of those layers that change no result, by the reason and then by file.
NO_RESULT = {
    "speed or memory": """
        adapters/densities/integrals.py _BATCH_POINTS
        adapters/sources/contents.py _SLOTS
        adapters/sources/rows.py _BLOCK_ROWS
        calibration/draw.py _BATCH_ENTRIES
        calibration/running/cluster.py CONNECT_SECONDS SILENT_SECONDS _REMINDER_SECONDS
        calibration/running/engine.py _ASSUMED_WIDTH
        calibration/running/remote.py _SECONDS_BETWEEN_LOOKS
        calibration/simulated.py _REMEMBERED_TOYS
        calibration/toys.py _TASK_SECONDS _REMEMBERED_NUMBERS
        inference/discovery/fits.py _BATCHES
        inference/discovery/toys/mixture.py _NUMBERS_PER_BATCH
        inference/studies/repeated.py _TRIALS_PER_TASK
        nuisances/lopsided.py _BATCH
        nuisances/refits.py _CACHED_BYTES
        nuisances/table.py _CACHED_BYTES
        profile/fits.py PERFECT_FIT
        profile/likelihood.py NUMBERS_PER_BATCH _REMEMBERED_FITS
        statistic/kernels/chords.py _SHARES
        statistic/kernels/interval_scan.py _FEW_ENDS
        statistic/nonlinear.py _NUMBERS_AT_ONCE
    """,
    "warnings, wording or pictures": """
        adapters/densities/fine_grid.py _COARSE_CELLS
        adapters/sources/source.py _NOTABLE_CHANGE _NEARLY_ALL
        inference/cautions.py _FAR_BELOW _NOTABLE_VARIANCE
        inference/curve.py _IN_TAIL _TRIALS _HIGHEST_CLS _MOST_POINTS
        inference/cuts.py _DIGITS _MOST_LABELS _MOST_INTERVALS
        inference/describe.py _TINY_SIGNAL_FRACTION _FEW_SIMULATED_EVENTS
        inference/discovery/cautions.py _NOTABLE_SIGMAS _MOST_SUSPECTS _NEARLY_ALL _NOTABLE_GAIN
        inference/discovery/discover.py _CURVE_REACH _SATURATED_SHARE _TOOTH_WIDTH
        inference/discovery/profile_core.py _NOTABLE_MISS _CURVE_POINTS _CURVE_OCTAVES _CURVE_RANGE
        inference/discovery/profile_core.py _USUAL_NODES _FULL_ROUNDS
        inference/impacts.py _MOST_LISTED _MOST_NAMED _LEAST_NAMED
        inference/inspection.py _MOST_REGIONS
        inference/limit.py _MOST_REGIONS_IN_A_TEST _MOST_REGIONS_IN_A_LIMIT
        inference/projections.py _MOST_CHANNELS _MOST_POINTS _MOST_EVENTS
        inference/residuals.py _MOST_LISTED _MOST_STRETCHES _ALIKE _CLEAR_EXCESS _KEY_SHARE
        inference/residuals.py _MOST_NAMED
        inference/run.py _NOTABLE_FAILURES
        inference/search.py _NOTABLE_MISS _USUAL_EXACT_STEPS _USUAL_ROUNDS
        inference/trials.py _USUAL_ROUNDS
        nuisances/cautions.py POOR_FIT _LARGE_PULL _NAMED_PULL _NOTED_LOSS _WARNED_LOSS
        nuisances/cautions.py _WARNED_SHIFT
        nuisances/review.py _MOST_CORRELATED
        profile/likelihood.py PYHF_ZERO BOUND_TOLERANCE
    """,
    "refusals": """
        adapters/datacard/columns.py _RATE_TOLERANCE _GMN_TOLERANCE _MOST_PER_COLUMN
        adapters/datacard/formulas.py _HIGHEST_POWER
        adapters/datacard/model.py _DATA_TOLERANCE
        adapters/densities/integrals.py _DOUBTFUL_SHARE
        adapters/detector/detector.py _NEGLIGIBLE_ESCAPE
        adapters/detector/response.py _LARGEST_SUM
        adapters/rounding/allowance.py _TOLERATED_DOUBT
        profile/asymptotic.py _MOST_DOUBLINGS
        regions/auto.py _MOST_FIXED_CUTS
        regions/parse.py _MOST_QUANTILES
    """,
    "which random numbers are drawn": """
        calibration/draw.py _BELOW_ONE
        calibration/mixture.py _UNVARIED_BLOCK
        calibration/streams.py STRIDE _TO_UNIT
        nuisances/distributions.py _DESIGN_KEY
    """,
    "versions, markers and layouts": """
        adapters/binned/pieces.py OUTSIDE
        adapters/datacard/table.py FROM_HISTOGRAM
        calibration/draw.py _UNVARIED
        calibration/running/store.py FORMAT_VERSION
        calibration/tabulated.py FORMAT
        calibration/toys.py TOY_RECIPE
        inference/discovery/toys/mixture.py _RECIPE
        model/histfactory.py _POLYNOMIALS_FROM_ENDS _POWERS
        nuisances/draws.py _RECIPE
        nuisances/lopsided.py _ZERO
        profile/kernels/yields.py HISTOSYS_BLOCK NORMSYS_BLOCK
        profile/likelihood.py TOY_VERSION
        regions/parse.py _WORDS
        statistic/kernels/gains.py _ODD_INVERSES _ONE
        statistic/yellin.py CN_VERSION
    """,
}


def assignments(source):
    """Each name that a module assigns, with its expression. Enumerations by `range` have none."""
    for node in ast.parse(source).body:
        if isinstance(node, ast.AnnAssign) and node.value:
            yield ast.unparse(node.target), node.value
        for target in node.targets if isinstance(node, ast.Assign) else []:
            if not isinstance(target, ast.Tuple):
                yield ast.unparse(target), node.value
            elif not ast.unparse(node.value).startswith("range("):
                values = getattr(node.value, "elts", [node.value] * len(target.elts))
                yield from zip(map(ast.unparse, target.elts), values, strict=True)


def has_number(expression):
    return any(type(getattr(node, "value", None)) in (int, float) for node in ast.walk(expression))


@functools.cache
def in_source():
    folders = [*LAYERS, *(f"adapters/{name}" for name in ADAPTERS)]
    return {
        (path.relative_to(PACKAGE).as_posix(), name): ast.unparse(value)
        for folder in folders
        for path in (PACKAGE / folder).rglob("*.py")
        for name, value in assignments(path.read_text())
        if name.isupper() and has_number(value)
    }


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def rows():
    """The cells of each row of constants: names, file, values, reason and checks."""
    return [line.strip("|").split("|") for line in PAGE.splitlines() if line.startswith("| `")]


def in_table():
    return {
        (*quoted(file), name): ast.unparse(ast.parse(value))
        for names, file, values, _, _ in rows()
        for name, value in zip(quoted(names), quoted(values), strict=True)
    }


def test_the_table_has_the_values_of_the_source():
    assert in_table() == {key: in_source().get(key) for key in in_table()}


def test_every_constant_is_in_the_table_or_changes_no_result():
    lines = [line.split() for text in NO_RESULT.values() for line in text.strip().splitlines()]
    harmless = {(file, name) for file, *names in lines for name in names}
    assert set(in_source()) - set(in_table()) == harmless


def test_every_row_has_a_reason_and_a_check():
    assert [
        names for names, *_, why, checks in rows() if not (why.strip() and quoted(checks))
    ] == []


def test_every_check_exists():
    def exists(check):
        file, _, name = check.partition("::")
        path = ROOT / ("tests" if name else "benchmarks/validation") / file
        return path.is_file() and (not name or f"def {name}(" in path.read_text())

    checks = {check for row in rows() for check in quoted(row[-1])}
    checks |= {text for text in quoted(PAGE) if "::" in text}
    assert {check for check in checks if not exists(check)} == set()
