"""Writes `by_root/trees.root`, its friend `far.root`, and HEPData's exports of a table.

Run it from this folder, in an environment with ROOT, YODA and hepdata-converter.
"""

import json
import os
from array import array
from pathlib import Path
from tempfile import TemporaryDirectory

PACKINGS = ["", "[0,0]", "[0,0,10]", "[0,0,15]", "[0,0,32]", "[-10,10]", "[-pi,twopi,9]"]


def packed(root):
    """Float16_t and Double32_t alone, in arrays, in lists and in a class. Returns ROOT's values."""
    root.gInterpreter.Declare("""struct Hit {
        Float16_t wide; //[0,0,16]
        Double32_t few[2]; //[-10,10,8] in cm
        Double32_t plain;
        void set(double x) { few[0] = 0; few[1] = x; wide = plain = x / 2; }
    };""")
    tree, size, hit = root.TTree("packed", ""), array("i", [2]), root.Hit()
    buffers, names = {"f": array("f", [0, 0]), "d": array("d", [0, 0])}, []
    tree.Branch("n", size, "n/I")
    tree.Branch("hit", hit)
    for kind, buffer in buffers.items():
        for shape in ("", "[2]", "[n]"):
            for packing in PACKINGS:
                name = f"{kind}{len(names)}"
                tree.Branch(name, buffer, f"{name}{shape}/{kind}{packing}")
                names.append(name + "[1]" * bool(shape))
    for value in (3.3, -2.7, 1.999):
        buffers["f"][1] = buffers["d"][1] = value
        buffers["f"][0] = buffers["d"][0] = value / 2
        hit.set(value)
        tree.Fill()
    tree.Write()
    names += ["wide", "few[1]", "plain"]
    return {n: [tree.GetV1()[k] for k in range(tree.Draw(n, "", "goff"))] for n in names}


def tree_of(root, name, **columns):
    tree, buffers = root.TTree(name, ""), {key: array("d", [0]) for key in columns}
    for key, buffer in buffers.items():
        tree.Branch(key, buffer, f"{key}/D")
    for row in zip(*columns.values(), strict=True):
        for buffer, value in zip(buffers.values(), row, strict=True):
            buffer[0] = value
        tree.Fill()
    tree.ResetBranchAddresses()
    return tree


def friends(root, file):
    with root.TFile("far.root", "RECREATE"):
        tree_of(root, "scores", bdt=[1, 0, 1]).Write()
    file.cd()
    indexed = tree_of(root, "indexed", event=[3, 2, 1], rank=[30, 20, 10])
    indexed.BuildIndex("event")
    short = tree_of(root, "short", weight=[1, 1])
    events = tree_of(root, "events", event=[1, 2, 3], x=[0.5, 1.5, 1.5])
    events.AddFriend(indexed)
    events.AddFriend(short, "few")
    events.AddFriend("net=scores", "far.root")
    file.cd()
    for tree in (indexed, short, events):
        tree.Write()


def exports(convert, yaml):
    """The converter takes a submission, in which each table has a file of its own."""
    record, table, _ = yaml.safe_load_all(Path("../readers/yields.yaml").read_text())
    variables = {key: table.pop(key) for key in ("independent_variables", "dependent_variables")}
    with TemporaryDirectory() as folder:
        listing = yaml.safe_dump_all([record, table | {"data_file": "plane.yaml"}])
        Path(folder, "submission.yaml").write_text(listing)
        Path(folder, "plane.yaml").write_text(yaml.safe_dump(variables))
        for name in ("yields.root", "yields.csv", "packed.csv"):
            options = {"input_format": "yaml", "output_format": name.partition(".")[2]}
            convert(folder, name, options | {"table": "Plane", "pack": name == "packed.csv"})


if __name__ == "__main__":
    import hepdata_converter
    import ROOT
    import yaml

    ROOT.gROOT.SetBatch()
    os.chdir("by_root")
    with ROOT.TFile("trees.root", "RECREATE") as output:
        Path("packed.json").write_text(json.dumps(packed(ROOT)) + "\n")
        friends(ROOT, output)
    exports(hepdata_converter.convert, yaml)
