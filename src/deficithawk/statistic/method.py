"""Which statistic ranks the regions, and how known backgrounds enter it."""

from dataclasses import dataclass

from deficithawk.errors import InputError

_SUMS = ("t", "t0", "chi")


@dataclass(frozen=True)
class Constraint:
    """An external Gaussian measurement of the POI: the paper's Pr. Toys keep it fixed."""

    mean: float
    sigma: float


@dataclass(frozen=True)
class Method:
    statistic: str = "t"
    known_backgrounds: str = "likelihood"
    fitter: str = "auto"
    constraint: Constraint | None = None

    def __post_init__(self) -> None:
        if self.statistic == "t":
            if self.known_backgrounds != "likelihood":
                raise InputError(
                    f"known_backgrounds: {self.known_backgrounds!r} is for the counting "
                    "statistics. Use `likelihood`, or `statistic: t0`."
                )
        elif self.known_backgrounds == "likelihood":
            raise InputError(
                f"known_backgrounds: `likelihood` needs `statistic: t`, not {self.statistic!r}. "
                "Use `adjusted`, `joint` or `ignore`."
            )
        elif self.constraint is not None:
            raise InputError(
                f"constraint: {self.statistic!r} has no likelihood to put it in. "
                "Use `statistic: t`."
            )

    @property
    def not_a_sum(self) -> str | None:
        """The setting, if any, that keeps the statistic from being a sum over bins."""
        if self.statistic not in _SUMS:
            return f"`statistic: {self.statistic}`"
        return None if self.constraint is None else "a `constraint`"

    def require_separable(self) -> None:
        """Refuse what a combination could minimise only by listing all its regions."""
        if self.statistic not in _SUMS:
            raise InputError(
                f"statistic: {self.statistic!r} is not a sum over parts, so it cannot be used with "
                "`combine`. Use `t`, `t0` or `chi`."
            )
        if self.constraint is not None:
            raise InputError(
                "constraint: this cannot be used with `combine`. Remove it, and give the other "
                "measurement as a part."
            )
