"""Analyses of the public XENON1T, CRESST-III and ATLAS files."""

from pathlib import Path

# From an independent calculation on the same tables, good to about 1%. Masses are in GeV.
KNOWN_LIMITS = {
    ("xenon1t", "4"): 550,
    ("xenon1t", "6"): 31.0,
    ("xenon1t", "10"): 3.45,
    ("xenon1t", "30"): 0.342,
    ("cresst3", "0.457"): 1141,
    ("cresst3", "1"): 65.6,
    ("cresst3", "5.062"): 0.402,
    ("cresst3", "11.39"): 0.0226,
}
TOLERANCE = 0.025

BIN_ENDS = {
    "xenon1t": {"low": "s2_lo_pe", "high": "s2_hi_pe"},
    "cresst3": {"low": "e_lo_kev", "high": "e_hi_kev"},
}
BACKGROUNDS = {"xenon1t": ("er_background", "cevns_background"), "cresst3": ()}


def binned_spec(folder: Path, experiment: str, mass: str) -> dict:
    table = {"path": str(folder / experiment / "binned_model.csv")}
    return {
        "observables": {"E": {"edges": {**table, **BIN_ENDS[experiment]}}},
        "data": {**table, "column": "observed"},
        "signal": {**table, "column": f"signal_{mass}GeV"},
        "backgrounds": {name: {**table, "column": name} for name in BACKGROUNDS[experiment]},
        "regions": {"E": "all"},
    }


def event_list_spec(folder: Path, mass: str) -> dict:
    table = {"path": str(folder / "cresst3" / "binned_model.csv"), **BIN_ENDS["cresst3"]}
    return {
        "observables": {"E": {"range": [0.0301, 16], "unit": "keV"}},
        "data": {"path": str(folder / "cresst3" / "C3P1_DetA_AR.dat")},
        "signal": {**table, "column": f"signal_{mass}GeV"},
        "regions": {"E": "all"},
        "statistic": "yellin",
    }


def atlas_specs(folder: Path) -> dict[str, dict]:
    """The cores here only exercise the method: they make no claim about ATLAS's backgrounds."""
    base = folder / "workspaces"
    signal_regions = ["SRHMEM_mct2", "SRMMEM_mct2", "SRLMEM_mct2"]
    control_regions = ["WREM_cuts", "STCREM_cuts", "TRHMEM_cuts", "TRMMEM_cuts", "TRLMEM_cuts"]
    one_lepton = {
        "regions": [{"channel": signal_regions[:count]} for count in (1, 2, 3)],
        "discovery": {"core": {"channel": signal_regions[:1]}},
    }
    return {
        "sbottom A": {
            "workspace": {
                "path": str(base / "sbottom_a" / "BkgOnly.json"),
                "patch": str(base / "sbottom_a" / "patch.sbottom_1300_205_60.json"),
                "control": ["CRtt_meff"],
            },
            "regions": {"channel": ["SR_meff"], "bin": "above"},
            "discovery": {"core": {"channel": ["SR_meff"], "bin": [1, 3]}},
        },
        "1Lbb, simplified": {
            "workspace": {
                "path": str(base / "1lbb_simplified" / "1Lbb_BkgOnly.json"),
                "patchset": str(base / "1lbb_simplified" / "1Lbb_patchset.json"),
                "patch": "C1N2_Wh_hbb_700_200",
                "verify": False,
            },
            **one_lepton,
        },
        "1Lbb, asymptotic core": {
            "workspace": {
                "path": str(base / "1lbb" / "workspace_v1.json.gz"),
                "patchset": str(base / "1lbb" / "patchsets_v1.json.gz"),
                "patch": "C1N2_Wh_hbb_700_200",
                "control": control_regions,
            },
            **one_lepton,
            "discovery": {**one_lepton["discovery"], "asymptotic": True},
        },
    }
