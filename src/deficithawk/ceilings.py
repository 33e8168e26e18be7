"""Sizes past which input is refused, so that a slip fails quickly instead of filling memory."""

from deficithawk.errors import InputError

BINS = 1_000_000
STORED_BINS = 10_000_000
IRREGULAR_ROWS = 10_000
ROW_NUMBERS = 100_000
SAMPLE_BINS = 50_000_000
SCAN_CELLS = 20_000_000
SCAN_COLUMNS = 50_000_000
OBSERVABLES = 10
LISTED_REGIONS = 2_000_000
REGION_ITEMS = 10_000
LISTED_CUTS = 100_000
EXPECTED_EVENTS = 1e12
UNBINNED_EVENTS = 2_000_000
TOYS = 20_000_000
TRIALS = 1_000_000
TRIAL_ENTRIES = 20_000_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 100
DOCUMENT_NESTING = 50
YAML_ALIASES = 1_000
YAML_CHARACTERS = 2_000_000
DOCUMENT_VALUES = 10_000_000
TABLE_LINE_LENGTH = 100_000
DENSITY_EVALUATIONS = 300_000_000
UNPACKED_BYTES = 200_000_000


def enforce(amount: float, ceiling: float, what: str, remedy: str) -> None:
    """Refuse `amount` of `what` if it is past `ceiling`."""
    if not amount <= ceiling:
        shown = f"{amount:,.0f}" if amount < 1e15 else f"{amount:.3g}"
        raise InputError(f"{what}: {shown} is past the limit of {ceiling:,.0f}. {remedy}")
