"""Each size limit under a cap of 2 or 4 GB: input at the limit must run, and past it be refused.

Every case is a process of its own. Name cases to run only those. Exits with 1 if one fails.
"""

import math
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import deficithawk as dh
from deficithawk import ceilings

CAP_BYTES = 2 * 2**30
NEED_TWICE_THAT = ("sample_bins", "stored_bins")
QUICK = {"workers": 1, "cache": False, "toys": 50, "method": "toys"}
FLAT = {"observables": {"x": {"range": [0, 1]}}, "signal": {"pdf": "1", "total": 1}}
ONE_BIN = {"observables": {"x": {"edges": [0, 1]}}, "signal": [1], "regions": "full"}


def bins(size, folder):
    dh.hypotest(5, np.zeros(size), signal=np.ones(size), regions={"bin": "all"}, **QUICK)


def sample_bins(size, folder):
    # 50 parts of two samples each.
    cells = np.ones(math.ceil(size / 5000))
    part = {"signal": cells, "backgrounds": {"b": cells}, "data": 0 * cells, "regions": "full"}
    dh.hypotest(1e-5, None, {"combine": {f"run{k}": part for k in range(50)}}, **QUICK)


def stored_bins(size, folder):
    np.savez(folder / "a.npz", values=np.ones(size), edges=np.arange(size + 1.0))
    signal = {"path": str(folder / "a.npz"), "histogram": True}
    dh.inspect(observables={"x": {"edges": [0, size]}}, signal=signal, regions="full")


def irregular_rows(size, folder):
    rows = [f"{k},{k + 1},0,1,1" for k in range(size - 1)] + [f"0,{size - 1},1,2,1"]
    (folder / "a.csv").write_text("\n".join(["x_low,x_high,y_low,y_high,n", *rows]))
    dh.inspect(signal={"path": str(folder / "a.csv"), "column": "n"}, regions="full")


def row_numbers(size, folder):
    np.save(folder / "a.npy", np.zeros((500, size)))
    dh.upper_limit({"path": str(folder / "a.npy"), "expr": {"x": "col7"}}, **ONE_BIN)


def observables(size, folder):
    axes = {f"x{k}": {"edges": [0, 1, 2]} for k in range(size)}
    regions = dict.fromkeys(axes, "below")
    dh.hypotest(
        1, np.zeros(2**size), observables=axes, signal=np.ones(2**size), regions=regions, **QUICK
    )


def listed_regions(size, folder):
    # The intervals of x are searched. Those of y and z make 1,933,470 or 2,021,355 combinations.
    shape = {"x": 64, "y": 62, "z": 44 + (size > ceilings.LISTED_REGIONS)}
    axes = {name: {"bins": count, "range": [0, 1]} for name, count in shape.items()}
    cells, keys = np.ones(math.prod(shape.values())), QUICK | {"toys": 10}
    dh.hypotest(
        1e-5, 0 * cells, observables=axes, signal=cells, regions=dict.fromkeys(shape, "all"), **keys
    )


def region_items(size, folder):
    # With 5,000 bins, this is also at the limit of items times bins.
    regions = [{"bin": [k % 2500, 2500 + k // 2500]} for k in range(size)]
    dh.hypotest(5, np.zeros(5000), signal=np.ones(5000), regions=regions, **QUICK)


def listed_cuts(size, folder):
    regions = {"x": {"below": np.linspace(0, 1, size + 1)[1:]}}
    dh.upper_limit([0.3, 0.9], **FLAT, regions=regions, **QUICK)


def expected_events(size, folder):
    dh.hypotest(size, [size // 2, 0], signal=[0.5, 0.5], regions={"bin": "all"}, **QUICK)


def unbinned_events(size, folder):
    events = np.random.default_rng(1).uniform(size=size)
    dh.hypotest(0.999 * size, events, **FLAT, regions={"x": "all"}, **QUICK | {"toys": 10})


def toys(size, folder):
    dh.hypotest(1, [1, 5], signal=[1, 1], regions={"bin": "below"}, **QUICK | {"toys": size})


def trials(size, folder):
    dh.sensitivity(signal=[1], backgrounds={"b": [3]}, regions="full", trials=size, **QUICK)


def trial_entries(size, folder):
    model = {"signal": np.ones(1000), "backgrounds": {"b": np.full(1000, 20)}, "regions": "full"}
    dh.coverage(0, **model, trials=math.ceil(size / 1000), **QUICK)


def density_evaluations(size, folder):
    # 3**6 points in each bin make 191 or 387 million.
    side = 8 + (size > ceilings.DENSITY_EVALUATIONS)
    axes = {name: {"bins": side, "range": [0, 1]} for name in "uvwxyz"}
    dh.inspect(observables=axes, signal={"pdf": "u + v + w + x + y + z"}, regions="full")


def document_values(size, folder):
    path = folder / "a.json"
    ends = '{"version":1,"observables":{"x":{"edges":[0,1]}},"signal":[1],"data":{"events":[', "]}}"
    path.write_text(",".join(["0.5"] * (size - 4)).join(ends))
    dh.upper_limit(None, path, regions="full")


def yaml_characters(size, folder):
    head = "version: 1\nobservables: {x: {edges: [0, 1]}}\nsignal: [1]\ndata:\n  events:\n"
    row = "  - 0.123456\n"
    (folder / "a.yaml").write_text((head + row * (size // len(row) - 10)).ljust(size))
    dh.upper_limit(None, folder / "a.yaml", regions="full")


def yaml_aliases(size, folder):
    # Expanded, they come near the limit of 2,000,000 values.
    head = "version: 1\nobservables: {x: {bins: 2000, range: [0, 2000]}}\nsignal: {pdf: x}\n"
    cuts = ", ".join(map(str, range(1, 1990)))
    rows = [f"regions:\n- &r {{x: {{below: [{cuts}]}}}}", *["- *r"] * size]
    (folder / "a.yaml").write_text(head + "\n".join(rows))
    dh.hypotest(1e-5, np.zeros(2000), folder / "a.yaml", **QUICK)


def unpacked_bytes(size, folder):
    (folder / "a.csv").write_bytes((b"x\n" + b"0.5\n" * (size // 4 - 1)).ljust(size, b"\n"))
    dh.upper_limit({"path": str(folder / "a.csv")}, **ONE_BIN)


def table_line_length(size, folder):
    (folder / "a.csv").write_text("x,note\n" + "0.5,".ljust(size, "a") + "\n")
    dh.upper_limit({"path": str(folder / "a.csv")}, **ONE_BIN)


def expression_length(size, folder):
    dh.upper_limit(
        {"events": [0.5], "where": "||".join(["x>0"] * (size // 5)).ljust(size, "0")}, **ONE_BIN
    )


CASES = {
    case.__name__: case
    for case in (
        bins,
        sample_bins,
        stored_bins,
        irregular_rows,
        row_numbers,
        observables,
        listed_regions,
        region_items,
        listed_cuts,
        expected_events,
        unbinned_events,
        toys,
        trials,
        trial_entries,
        density_evaluations,
        document_values,
        yaml_characters,
        yaml_aliases,
        unpacked_bytes,
        table_line_length,
        expression_length,
    )
}


def attempt(name: str, size: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        try:
            CASES[name](size, Path(folder))
        except dh.InputError as error:
            return f"refused ({str(error)[-90:]})"
    return "ran"


def check(name: str) -> int:
    cap = CAP_BYTES * (2 if name in NEED_TWICE_THAT else 1)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    warnings.simplefilter("ignore")
    size, start = int(getattr(ceilings, name.upper())), time.process_time()
    at = attempt(name, size)
    seconds = time.process_time() - start
    past = attempt(name, size + max(1, size // 1000))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(f"{name:20}{seconds:5.0f} s{megabytes:6.0f} MB  {at}; past it {past}", flush=True)
    return 0 if at == "ran" and past.startswith("refused") else 1


if __name__ == "__main__":
    if len(sys.argv) == 2:
        sys.exit(check(sys.argv[1]))
    codes = [subprocess.call([sys.executable, __file__, name]) for name in sys.argv[1:] or CASES]
    sys.exit(int(any(codes)))
