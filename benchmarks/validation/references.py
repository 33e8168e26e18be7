"""The reference tables, and the analysis that each of their rows describes."""

import csv
from pathlib import Path

UNIT_LINE = {"observables": {"x": {"range": [0, 1]}}, "signal": {"pdf": "1", "total": 1}}

REGIONS = {
    "full": "full",
    "below+above": [{"x": "below"}, {"x": "above"}],
    "around": {"x": {"around": 0.5}},
    "around symmetric": {"x": {"around": 0.5, "symmetric": True}},
    **{name: {"x": name} for name in ("all", "below", "above", "gaps")},
    **{f"s{k}": {"x": {"quantiles": k}} for k in (4, 5, 10)},
}

KNOWN_BACKGROUNDS = {"": {}, "20 events, pdf 2x": {"known": {"pdf": "x", "total": 20}}}


def read_table(name: str) -> list[dict[str, str]]:
    with (Path(__file__).parent / "reference" / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def threshold_spec(row: dict[str, str]) -> dict:
    return {
        **UNIT_LINE,
        "regions": REGIONS[row["regions"]],
        "statistic": row["statistic"],
        "backgrounds": KNOWN_BACKGROUNDS[row["known_background"]],
    }


def mean_limit_spec(row: dict[str, str]) -> dict:
    spec = {**UNIT_LINE, "regions": REGIONS[row["regions"]], "statistic": row["statistic"]}
    if row["known_backgrounds"]:
        spec["known_backgrounds"] = row["known_backgrounds"]
    for key, kind in (("backgrounds", "known"), ("unknown", "unknown")):
        if row[f"{kind}_pdf"]:
            spec[key] = {kind: {"pdf": row[f"{kind}_pdf"], "total": float(row[f"{kind}_total"])}}
    return spec
