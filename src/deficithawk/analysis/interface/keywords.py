"""Every keyword of the Python interface: its type and its description, each written once.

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
    cl: Annotated[float | None, "The confidence level: 0.9 by default."]
    cls: Annotated[
        bool | None,
        "Exclude by CLs, which is the p-value divided by the one without signal. Off by default.",
    ]
    statistic: Annotated[
        Literal["t", "t0", "poisson", "chi", "yellin"] | None,
        "What ranks the regions. The default, 't', is the signed root of the likelihood ratio. "
        "The others use only each region's count.",
    ]
    nuisances: Annotated[
        Literal["hybrid", "conservative", "nominal"] | None,
        "How systematic uncertainties enter. The default, 'hybrid', varies them in the toys. "
        "'conservative' lowers each bin by `sigmas`, and 'nominal' ignores them.",
    ]
    control: Annotated[
        str | Sequence[str] | None,
        "Channels of a workspace that are trusted to hold no unknown background, and so can "
        "measure the known ones: names, patterns such as ``'CR*'``, or ``[]`` for none. "
        "``'auto'``, the default with automatic regions, chooses them from the model.",
    ]
    patch: Annotated[
        Any,
        "One point of `scan`, by its value or name. Or the signal to add to a workspace: a JSON "
        "patch, its file, or a name in `patchset`.",
    ]
    seed: Annotated[int | None, "The seed of all toys and trials: 0 by default."]
    toys: Annotated[
        int | None, "A fixed number of toys per POI value. By default, `precision` decides."
    ]
    precision: Annotated[
        float | None, "The relative Monte Carlo error to reach on a limit: 0.01 by default."
    ]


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
    backgrounds: Annotated[Block, "The known backgrounds by name, each given like `signal`."]
    unknown: Annotated[Block, "Speculated backgrounds by name. They enter simulated studies only."]
    combine: Annotated[
        Block,
        "Runs, detectors or experiments with one POI, by name. Each is an analysis file, its "
        "keys, an `Analysis` or a pyhf workspace, with its own `regions`.",
    ]
    workspace: Annotated[
        Block, "A pyhf workspace under `path`, in place of `data`, `signal` and `backgrounds`."
    ]
    patchset: Annotated[Any, "A workspace's named signals: a pyhf.PatchSet, or its file."]
    verify: Annotated[bool | None, "False skips the check of the patchset's digest."]
    measurement: Annotated[str | None, "The workspace's measurement: the first by default."]
    mass: Annotated[float | None, "The value of ``$MASS`` and ``MH`` in a Combine datacard."]
    channels: Annotated[Sequence[str] | None, "Use only these channels of a workspace."]
    fix: Annotated[Values, "Values at which to hold a workspace's parameters, by name."]
    truth: Annotated[
        Values, "Values of a workspace's parameters that simulated studies draw from, by name."
    ]
    clip: Annotated[bool | None, "Leave out a workspace's bins whose yield falls as the POI grows."]
    sigmas: Annotated[
        float | None,
        "How far 'conservative' lowers each bin, in units of its uncertainty: 1 by default. It "
        "implies that mode unless `nuisances` is given.",
    ]
    known_backgrounds: Annotated[
        Literal["likelihood", "adjusted", "joint", "ignore"] | None,
        "How the statistic treats known backgrounds: by default 'likelihood' for 't', and "
        "'adjusted' for the others.",
    ]
    method: Annotated[
        str | None,
        "How p-values are found: 'exact', 'toys', or by default 'auto', which is exact where it "
        "can be. In `discover`, 'feldman-cousins' or 'profile' chooses the core's method.",
    ]
    fitter: Annotated[
        Literal["auto", "minuit"] | None, "'minuit' forces iminuit where a compiled fit would do."
    ]
    power_constraint: Annotated[
        bool | None, "Never report a limit below the -1 sigma expected one. Off by default."
    ]
    constraint: Annotated[Block, "An external Gaussian constraint on the POI: `mean` and `sigma`."]
    split: Annotated[
        Block,
        "Set a random `fraction` of the events aside for looking at. `seed` picks them, and `use` "
        "is 'rest' or 'aside'.",
    ]
    discovery: Annotated[
        Block, "The `core` region that may claim a discovery, and the other settings of `discover`."
    ]
    scan: Annotated[
        Block,
        "What `scan` runs over: the `values` of a `parameter` that the sources name, a list of "
        "`signals`, or the names of `patches`.",
    ]
    compare: Annotated[
        Block, "What `compare` ranks: `regions` by name, under each `unknown` background by name."
    ]
    name: Annotated[str | None, "A title for results and plots."]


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
    core: Annotated[
        Any,
        "The one region that is trusted to hold no unknown background, as in ``{'r': [0, 20]}``. "
        "By default, that of the `discovery` block.",
    ]
    core_cl: Annotated[float | None, "The core's own confidence level."]
    one_sided: Annotated[bool | None, "Take a one-sided lower limit from the core."]
    min_significance: Annotated[
        float | None, "The significance, in sigma, below which no lower limit is claimed."
    ]
    all_extensions: Annotated[
        bool | None, "Claim a discovery only if every region that holds the core is as significant."
    ]
    asymptotic: Annotated[bool | None, "Use asymptotic formulas for the core, and no toys."]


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
