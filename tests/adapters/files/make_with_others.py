"""Writes `by_others/` here: files from libraries that the tests themselves do without.

Run it from this folder, with pandas, tables, polars, xarray, netCDF4 and legend-lh5io.
"""

import gzip
import os
from pathlib import Path

import awkward as ak
import lgdo
import lh5
import numpy as np
import pandas as pd
import polars as pl
import xarray as xr

E = [0.5, 1.5, 1.5]


def frames(path):
    for key, name in {"number": 0, "blank": "", "numpy": np.int64(3), "pair": ("a", "b")}.items():
        names = pd.Index([name, "e"], dtype=object, tupleize_cols=False)
        pd.DataFrame(np.c_[[9] * 3, E], columns=names).to_hdf(path, key=key, format="table")
    pd.DataFrame(np.c_[[9] * 3, E], columns=[0, "e"]).to_hdf(path, key="mixed")
    frame = pd.DataFrame({"e": E, "run": ["a", "b", "a"], "n": 9})
    frame.set_index("e").to_hdf(path, key="index", format="table")
    frame.set_index(["e", "run"]).to_hdf(path, key="levels")
    frame[["n", "e"]].to_hdf(path, key="blosc", complib="blosc", complevel=5)


def netcdf(path):
    coordinates = {"a": ("a", [1500.0, 500.0], {"units": "eV"}), "b": [0.5, 1.5, 2.5]}
    variables = {"e": ("event", [0.5, 1.5, np.nan]), "t": (("b", "a"), [[4, 1], [5, 2], [6, 3]])}
    packing = {"dtype": "int16", "scale_factor": 0.125, "add_offset": 0.25, "_FillValue": -999}
    xr.Dataset(variables, coordinates).to_netcdf(path, engine="netcdf4", encoding={"e": packing})


def legend(path):
    deep = lgdo.VectorOfVectors(ak.Array([[[1.0], [2, 0.5]], [], [[0.0], [0, 1.5]]]))
    ok = lgdo.Array(np.array([True, False, True]))
    lh5.write(lgdo.Table({"e": lgdo.Array(np.array(E)), "deep": deep, "ok": ok}), "evt", path)
    lh5.write(lgdo.Histogram(np.ones(2), ((5, 7, 1),)), "h", path)


if __name__ == "__main__":
    Path("by_others").mkdir(exist_ok=True)
    os.chdir("by_others")
    for write, name in ((frames, "frames.h5"), (netcdf, "xarray.nc"), (legend, "legend.lh5")):
        write(name)
        Path(f"{name}.gz").write_bytes(gzip.compress(Path(name).read_bytes(), mtime=0))
        Path(name).unlink()
    runs = pl.Series(["a", "b", None], dtype=pl.Categorical)
    pl.DataFrame({"e": E, "run": runs}).write_ipc("polars.arrow")
