"""Every keyword of the Python interface: its type and its description, each written once.

A key of an analysis file is described in that file's schema. It has a description here only if
Python has other forms of it.

Type checkers read the TypedDicts through `**options: Unpack[...]`. For `help` and
`inspect.signature`, `signatures.public` spells out the same keywords and descriptions.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Annotated, Any, Literal, SupportsFloat, TypedDict

PathLike = str | os.PathLike[str]
Block = Mapping[str, Any] | None
Values = Mapping[str, SupportsFloat | Iterable[SupportsFloat]] | None

Data = Annotated[
    Any,
    "The observed counts or events: an array, a histogram, or a source such as "
    "``{'path': 'run.root', 'tree': 'events'}``. For a pyhf model, the counts in pyhf's order, "
    "with or without the auxiliary data. By default, the model's own data.",
]
TestedPoi = Annotated[SupportsFloat, "The value of the parameter of interest (POI) to test."]
TruePoi = Annotated[
    SupportsFloat | Iterable[SupportsFloat],
    "The true POI of the simulated experiments, or several.",
]
Threshold = Annotated[
    float | None,
    "The significance, in sigmas, to give the power for: by default `min_significance`, or else 3.",
]
Pois = Annotated[
    SupportsFloat | Iterable[SupportsFloat], "One value of the parameter of interest, or several."
]
Trials = Annotated[int, "The number of experiments to simulate."]
ShowData = Annotated[bool, "Show the observed data too. This unblinds the analysis."]
WithBand = Annotated[
    bool,
    "Add `band`: the limits expected from the known backgrounds alone, over `trials` simulated "
    "experiments.",
]
WithPyhf = Annotated[
    bool,
    "Add `pyhf_limit` and its expected `pyhf_band`: the ordinary asymptotic CLs limit of the whole "
    "likelihood, which assumes that there is no unknown background. The analysis must be binned.",
]
Distrust = Annotated[
    bool, "Add `distrusted`: the limit with each control channel in turn tested, and not trusted."
]
Blind = Annotated[bool, "Give only each signal's `band`, and do not read the data."]
WithUnknown = Annotated[bool, "Give bands whose experiments include the `unknown` backgrounds."]
Shard = Annotated[
    tuple[int, int] | None,
    "``(I, N)`` runs only the I-th of N parts, counting from 1. `merge_scans` joins them.",
]
Output = Annotated[
    PathLike | None,
    "Write the workspace to this file, say ``W.json``. Beside it go ``W.analysis.yaml`` and, for "
    "a scan, ``W.patchset.json``. An input of the analysis is never overwritten.",
]


class Common(TypedDict, total=False):
    regions: Annotated[
        Any,
        "The cuts that the hawk may choose from, which must be fixed before looking at the data. "
        "The default, ``'auto'``, allows every cut at a price. Or give a choice for each "
        "observable, as in ``{'r': 'below', 'energy': 'auto'}``; a list of such mappings; boolean "
        "masks; or ``'full'`` for no cut.",
    ]
    cl: float | None
    cls: bool | None
    statistic: Literal["t", "t0", "poisson", "chi", "yellin"] | None
    nuisances: Literal["hybrid", "conservative", "nominal"] | None
    control: str | Sequence[str] | None
    patch: Annotated[
        Any,
        "One point of `scan`, by its value or name. Or the signal to add to a workspace: a JSON "
        "patch, its file, or a name in `patchset`.",
    ]
    seed: int | None
    toys: int | None
    precision: float | None


class _Keys(Common, total=False):
    observables: Annotated[
        Block,
        "The measured quantities by name. ``{'edges': [...]}`` or ``{'bins': 10, 'range': "
        "[0, 1]}`` makes one binned, and `range` alone unbinned.",
    ]
    signal: Annotated[
        Any,
        "The events expected at POI = 1: an array, a histogram, or a source such as ``{'pdf': "
        "function, 'total': 5}``. A source may have `uncertainties` and `mc_statistics`.",
    ]
    backgrounds: Block
    unknown: Block
    combine: Annotated[
        Block,
        "Runs, detectors or experiments with one POI, by name. Each is an analysis file, its "
        "keys, an `Analysis` or a pyhf workspace, with its own `regions`.",
    ]
    workspace: Annotated[
        Block, "A pyhf workspace under `path`, in place of `data`, `signal` and `backgrounds`."
    ]
    patchset: Annotated[Any, "A workspace's named signals: a pyhf.PatchSet, or its file."]
    verify: bool | None
    measurement: str | None
    mass: float | None
    channels: Sequence[str] | None
    fix: Values
    truth: Values
    clip: bool | None
    sigmas: float | None
    known_backgrounds: Literal["likelihood", "adjusted", "joint", "ignore"] | None
    method: Annotated[
        str | None,
        "How p-values are found: 'exact', 'toys', or by default 'auto', which is exact where it "
        "can be. In `discover`, 'feldman-cousins' or 'profile' chooses the core's method.",
    ]
    fitter: Literal["auto", "minuit"] | None
    power_constraint: bool | None
    constraint: Block
    split: Block
    discovery: Block
    scan: Block
    compare: Block
    name: str | None


class _Poi(TypedDict, total=False):
    poi: Annotated[
        str | Block,
        "How to report the parameter of interest: its `name`, `unit` and `scale`. As text, the "
        "parameter of a workspace that is to be the POI.",
    ]


class _Data(TypedDict, total=False):
    data: Data


class _Resources(TypedDict, total=False):
    workers: Annotated[
        int | None,
        "Local cores to use: by default all that the process is allowed. Neither this nor the "
        "keywords below it change the numbers.",
    ]
    executor: Annotated[Executor | None, "Run the work on this executor instead."]
    scheduler: Annotated[str | None, "Run the work on the Dask scheduler at this address."]
    cache: Annotated[
        PathLike | Literal[False] | None,
        "A folder to keep toys in, or False for none. By default DEFICITHAWK_CACHE, if it is set.",
    ]
    progress: Annotated[bool, "Show a progress bar on stderr."]


class Core(TypedDict, total=False):
    core: Any
    core_cl: float | None
    one_sided: bool | None
    min_significance: float | None
    all_extensions: bool | None
    asymptotic: bool | None


# A function that has its own `poi` or `data` cannot take a keyword of that name too.
class Keys(_Keys, _Data, _Poi):
    """The keys of an analysis file and of its `workspace` block."""


class Options(Keys, _Resources):
    """Those keys, and where to run."""


class OptionsButPoi(_Keys, _Data, _Resources):
    pass


class OptionsButData(_Keys, _Poi, _Resources):
    pass


class OptionsButPoiAndData(_Keys, _Resources):
    pass


class DiscoveryOptions(Core, Options):
    pass


class DiscoveryOptionsButData(Core, OptionsButData):
    pass
