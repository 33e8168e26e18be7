"""A source as the user gave it, sorted into one of the forms that can be read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import Any

import numpy as np

from deficithawk.adapters import formats
from deficithawk.adapters.axes import as_numbers
from deficithawk.adapters.binned.histogram import Histogram
from deficithawk.adapters.binned.matching import called
from deficithawk.adapters.binned.objects import from_object
from deficithawk.adapters.binned.stored import stored_histogram
from deficithawk.adapters.binned.widths import per_bin
from deficithawk.adapters.ledger import Ledger
from deficithawk.adapters.opening import open_table
from deficithawk.adapters.paths import File, find_file, find_files
from deficithawk.adapters.sources import forms
from deficithawk.errors import InputError, suggest

# Twice the Monte Carlo error of a limit at the default precision.
_NOTABLE_CHANGE = 0.02
# A range may leave out most events on purpose. A wrong unit leaves out nearly all.
_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Source:
    """`form` is the key of `spec` that says what it holds; `path` stands for events in files."""

    form: str
    spec: Mapping[str, Any]
    label: str
    base: Path
    ledger: Ledger
    # The analysis's key, for each observable's `expr` and rounding.
    observables: Mapping[str, Any] = field(default_factory=dict)
    mc_statistics: bool = False
    # The sources that a `sum` adds up.
    parts: tuple["Source", ...] = ()
    _histograms: dict[tuple[str, ...], Histogram] = field(default_factory=dict, init=False)
    # What is worked out once for both the fine grid and the yields.
    derived: dict[str, Any] = field(default_factory=dict, init=False)

    @classmethod
    def parse(
        cls,
        given: Any,
        label: str,
        binned: bool,
        base: Path,
        ledger: Ledger,
        observables: Mapping[str, Any] | None = None,
        mc_statistics: bool = False,
    ) -> "Source":
        """`binned` says whether a bare array is one number per bin, or events."""
        form, spec = forms.sort_keys(given, label, binned)
        parts = tuple(
            cls.parse(item, f"{label}[{k}]", binned, base, ledger, observables, mc_statistics)
            for k, item in enumerate(spec.get("sum", ()))
        )
        source = cls(form, spec, label, Path(base), ledger, observables or {}, mc_statistics, parts)
        specs = [repr(part.spec) for part in parts if "path" in part.spec]
        if len(set(specs)) < len(specs):
            source.warn(
                "a source is listed more than once, and each is counted. Remove the repeats."
            )
        return replace(source, form="histogram") if source._is_published_table() else source

    def _is_published_table(self) -> bool:
        """Whether this is just the path of a HEPData table, and that is no list of events."""
        if self.form != "path" or self.files[0].format not in formats.HEPDATA:
            return False
        if self.files[0].format is formats.HEPDATA_CSV:
            with self.table([]) as table:
                if not getattr(table, "has_bins", False):
                    return False
        if stray := sorted({"where", "weight", "drop_invalid", "friends"} & set(self.spec)):
            name = self.files[0].name
            raise InputError(f"{self.label}: `{stray[0]}` is for events, and {name} has bins.")
        return True

    @property
    def is_binned(self) -> bool:
        return self.form in ("histogram", "column", "values")

    @property
    def has_events(self) -> bool:
        return self.form in ("path", "events")

    @property
    def is_events_in_files(self) -> bool:
        """Whether it has nothing else, so that its yields depend on no other source's labels."""
        is_such = all(part.is_events_in_files for part in self.parts)
        return self.form in ("path", "sum") and is_such and "response" not in self.spec

    def recording_in(self, ledger: Ledger) -> "Source":
        parts = tuple(part.recording_in(ledger) for part in self.parts)
        return replace(self, ledger=ledger, parts=parts)

    @property
    def is_rescaled(self) -> bool:
        return "scale" in self.spec or "total" in self.spec

    @property
    def outer_keys(self) -> list[str]:
        """The detector's keys that act last: `resolution` and `efficiency`, or else `response`."""
        given = [key for key in forms.DETECTOR_KEYS if key in self.spec]
        return [key for key in given if key != "response"] or given

    @cached_property
    def true(self) -> "Source":
        """The spectrum that the `outer_keys` act on."""
        return replace(self, spec={k: v for k, v in self.spec.items() if k not in self.outer_keys})

    @cached_property
    def files(self) -> list[File]:
        return find_files(self.spec["path"], self.base, self.label, self.ledger)

    def histogram(self, observables: Sequence[str] = ()) -> Histogram:
        """A binned source on its own axes. A table's columns may be named after `observables`."""
        renamed = self.spec.get("expr", {})
        # Only a plain table or array is read differently for other observables.
        is_plain = "path" in self.spec and self.files[0].format not in (
            formats.ROOT,
            *formats.HEPDATA,
        )
        names = tuple(renamed.get(name, name).strip("`") for name in observables if is_plain)
        if names not in self._histograms:
            self._histograms[names] = self._named(self._read(names))
        return self._histograms[names]

    def _read(self, observables: Sequence[str]) -> Histogram:
        if self.form == "values":
            values = as_numbers(self.spec["values"], self.label)
            return self._with_listed_errors(Histogram.listing(values))
        if "path" not in self.spec and self.form == "histogram":
            return self._with_listed_errors(from_object(self.spec["histogram"], self.label))
        is_sum = self.form == "histogram" and self.files[0].format not in formats.HEPDATA
        parts: list[Histogram] = []
        for file in self.files if is_sum else [self._only_file()]:
            found, header = stored_histogram(file, self.spec, observables, self.label, self.ledger)
            # Listed errors are those of the sum, so only the first file brings them.
            found = self._with_listed_errors(found, share=0 if parts else 1)
            is_normalised = "total" in self.spec or ("scale" in self.spec and not found.has_axes)
            parts.append(per_bin(found, header, is_normalised, self.label, self.warn))
        self.warn_of_copies()
        return reduce(lambda first, second: first.plus(second, self.label), parts)

    def _with_listed_errors(self, histogram: Histogram, share: int = 1) -> Histogram:
        given = self.spec.get("errors")
        if given is None or (isinstance(given, str | int) and histogram.stated_errors):
            return histogram
        errors = as_numbers(given, f"{self.label}.errors")
        if errors.shape != histogram.values.shape or not np.isfinite(errors).all():
            raise InputError(f"{self.label}.errors: give one finite number for each value.")
        return replace(histogram, variances=share * errors**2, stated_errors=True)

    def _named(self, histogram: Histogram) -> Histogram:
        """With the axes that `expr` names called after their observables."""
        axes = list(histogram.axes)
        for observable, name in self.spec.get("expr", {}).items():
            if len(found := called(name.strip("`"), histogram.axes)) != 1:
                hint = suggest(
                    name, filter(None, (own.name or own.title for own in histogram.axes))
                )
                raise InputError(f"{self.label}.expr: {name!r} is none of its axes. {hint}")
            axes[found[0]] = replace(axes[found[0]], name=observable)
        return replace(histogram, axes=tuple(axes))

    def _only_file(self) -> File:
        if "path" not in self.spec:
            raise InputError(f"{self.label}: add the `path` of the table with these columns.")
        return find_file(self.spec["path"], self.base, self.label, self.ledger)

    def table(self, wanted: Sequence[Any]) -> Any:
        """Opens the table of the source's first file, which is to have the `wanted` columns."""
        file = self.files[0] if self.form == "path" else self._only_file()
        return open_table(file, self.spec, wanted, self.label, self.ledger)

    def factor(self, inside: float) -> float:
        """What `scale` or `total` multiplies by, given the sum inside the observables' range."""
        if "total" not in self.spec:
            return float(self.spec.get("scale", 1.0))
        if self.spec["total"] == 0:
            return 0.0
        if not inside > 0:
            raise InputError(
                f"{self.label}: there is nothing inside the observables' range to normalise to "
                "`total`. Check the range, its unit and the cuts."
            )
        return float(self.spec["total"]) / inside

    def warn(self, message: str) -> None:
        self.ledger.warn(f"{self.label}: {message}")

    def note(self, message: str) -> None:
        self.ledger.note(f"{self.label}: {message}")

    def report_change(self, share: float, message: str) -> None:
        """That the yield was changed by this share: a warning if a limit could notice."""
        (self.warn if share > _NOTABLE_CHANGE else self.note)(message)

    def report_outside(self, outside: float, inside: float) -> None:
        if outside:
            self.ledger.outside[self.label] = outside
        if outside > _NEARLY_ALL * (outside + inside):
            self.warn(
                f"{outside / (outside + inside):.0%} of its events lie outside the observables' "
                "range and are left out. Check the range, and its unit."
            )

    def warn_of_copies(self) -> None:
        """Call once the files are read, when their digests are known."""
        seen: dict[tuple[str, str], str] = {}
        for file in self.files:
            # Equal files in different partitions differ in the columns that their folders give.
            first = seen.setdefault((self.ledger.inputs[file.name], str(file.partition)), file.name)
            if first != file.name:
                self.warn(
                    f"{file.name} is a copy of {first}, and both are counted. Remove one of them, "
                    "or narrow the `path`."
                )
