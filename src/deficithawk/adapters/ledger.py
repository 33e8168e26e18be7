"""What reading the input left on record: warnings, file digests and events out of range."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

from deficithawk.adapters.formats import reading
from deficithawk.errors import InputError


@dataclass
class Ledger:
    """Collects what a result must disclose about its input. It emits nothing itself.

    Attributes
    ----------
    inputs
        The SHA-256 of each file read; for a large one on a server, its size and that of its ends.
    outside
        Events outside the observables' range, by source.
    approximations
        Where the model only comes close to what a file describes. An export discloses these.
    understated
        Backgrounds that lack the events smeared in from outside an observable, with its name.
    base
        The analysis file's folder. Files are named relative to it where they can be.
    """

    warnings: list[str] = field(default_factory=list)
    approximations: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    outside: dict[str, float] = field(default_factory=dict)
    understated: dict[str, str] = field(default_factory=dict)
    base: Path | None = None
    notes: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def note(self, message: str) -> None:
        """What needs no action."""
        if message not in self.notes:
            self.notes.append(message)

    def include(self, other: "Ledger") -> None:
        for mine, theirs in (
            (self.warnings, other.warnings),
            (self.notes, other.notes),
            (self.approximations, other.approximations),
        ):
            mine += [text for text in theirs if text not in mine]
        self.inputs |= other.inputs
        self.outside |= other.outside
        self.understated |= other.understated

    def refuse_understated(self) -> None:
        """Too little background is safe for an upper limit, but fakes a discovery."""
        for label, name in self.understated.items():
            raise InputError(
                f"{label}: its `resolution` smears events out of the range of {name!r}, but none "
                "into it, which could fake a discovery. Say where its true values lie, as in "
                f"resolution: {{{name}: {{sigma: ..., true_range: [low, high]}}}}."
            )

    def record(self, path: Path, content: bytes | None = None, *, name: str | None = None) -> None:
        """Note a file's digest under `name`. Passing its `content` saves reading it again."""
        name = name or display_name(path, self.base)
        if content is not None:
            self.inputs[name] = hashlib.sha256(content).hexdigest()
        elif name not in self.inputs:
            self.inputs[name] = file_digest(path)


def display_name(path: Path, base: Path | None) -> str:
    """A path as the user wrote it: without the folder that was put in front of it."""
    if base is not None and path.is_relative_to(base):
        path = path.relative_to(base)
    return path.as_posix()


def file_digest(path: Path) -> str:
    with reading(path), path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
