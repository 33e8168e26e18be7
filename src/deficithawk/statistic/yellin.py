"""The table of Yellin's C_n(x, mu), which `benchmarks/make_cn_table.py` computes.

C_n(x, mu) is the chance that, with mu events expected in all, every interval with at most n
events expects less than x (S. Yellin, Phys. Rev. D 66, 032005). One table serves every mu:
`kernels.counting.tabulated_cn` describes its axes.

The table only ranks intervals. The hawk is calibrated with the same table, so its errors cannot
spoil coverage.
"""

import functools
from pathlib import Path

import numpy as np

from deficithawk.model.arrays import Floats

CN_FILE = Path(__file__).with_name("yellin_cn.npz")
# Raise this when the table or its interpolation changes, so that stored toys stop matching.
CN_VERSION = 2


@functools.cache
def cn_table() -> Floats:
    with np.load(CN_FILE, allow_pickle=False) as stored:
        return stored["table"].astype(float)
