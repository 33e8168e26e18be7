"""Small datacards for the tests."""

import numpy as np
import uproot

from deficithawk.adapters.workspace.source import open_workspace

COUNTING = """imax 2
jmax 2
kmax *
------------
bin          SR  CR
observation  12  110
------------
bin      SR   SR  SR   CR
process  sig  tt  qcd  tt
process  0    1   2    1
rate     3    8   2    100
------------
lumi  lnN  1.1  -  0.8/1.3  -
"""
SHAPES = """shapes * * shapes.root $CHANNEL/$PROCESS $CHANNEL/$PROCESS_$SYSTEMATIC
shapes sig * shapes.root $CHANNEL/sig$MASS
bin SR
observation -1
bin      SR   SR  SR
process  sig  tt  qcd
process  0    1   2
rate     -1   60  -1
"""
# Contents and errors.
HISTOGRAMS = {
    "data_obs": ([45, 24, 11], 0),
    "sig125": ([1, 2, 3], [0.1, 0.2, 0.6]),
    "sig250.5": ([0.5, 1, 1.5], [0.1, 0.2, 0.6]),
    "tt": ([30, 20, 10], [3, 4, 5]),
    "qcd": ([10, 5, 1], [4, 3, 2]),
    "tt_jesUp": ([30, 24, 18], 0),
    "tt_jesDown": ([30, 18, 6], 0),
}


def write_shapes(path, **changes):
    identify = uproot.writing.identify
    with uproot.recreate(path) as file:
        for name, (values, errors) in (HISTOGRAMS | changes).items():
            contents = np.pad(np.array(values, float), 1)
            squares = np.pad(np.square(errors) * np.ones(len(values)), 1)
            axis = identify.to_TAxis("xaxis", "", len(values), 0, 1)
            file[f"SR/{name}"] = identify.to_TH1x(name, "", contents, 1, 1, 1, 1, 1, squares, axis)


def load_card(desk, text, **block):
    """The model and data of a card, beside which are the `HISTOGRAMS` unless there are others."""
    if "shapes.root" in text and not (desk.folder / "shapes.root").exists():
        write_shapes(desk.folder / "shapes.root")
    desk.write("card.txt", text)
    block = {"path": "card.txt", "mass": 125} | block
    return open_workspace(block, desk.folder, desk.ledger).build(desk.ledger)


def yields_at(model, values=()):
    """Per bin, with the parameters that are not given at their starting values."""
    parameters = model.samples.inits.copy()
    for name, value in dict(values).items():
        parameters[model.samples.groups[name]] = value
    return model.samples.by_sample(parameters).sum(axis=0)
