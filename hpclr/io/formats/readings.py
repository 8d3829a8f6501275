"""Files that can be read in several ways. A mark after the name chooses one; else the shape that is needed does."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass

from hpclr.io.formats.source import Marks, MatrixSource, Shape

MEANINGS = {
    "plain": "with every number as an entry",
    "decimal-comma": "with decimal commas",
    "headings": "without its first row",
    "labels": "without its first column",
    "triplets": "as a list of entries",
    "csr": "by rows",
    "csc": "by columns",
}

Need = Callable[[Shape], list[Shape]]  # the shapes that would do, for a matrix of about this one


class AmbiguityWarning(UserWarning):
    """A file can be read in another way than it was."""


class Odds(enum.IntEnum):
    WEAK = 0  # taken, with a warning, only if no likelier reading fits
    FAIR = 1  # as WEAK, and worth a warning even if a likelier one fits
    STRONG = 2  # as FAIR, but taken without a warning


@dataclass(frozen=True)
class Reading:
    source: MatrixSource
    marks: Marks
    odds: Odds

    def __str__(self) -> str:
        how = " and ".join(text for mark, text in MEANINGS.items() if mark in self.marks)
        return f"{how} ({self.source.shape[0]} × {self.source.shape[1]})"


def spelled(marks: Marks) -> str:
    return "".join(f"@{mark}" for mark in MEANINGS if mark in marks)


def any_square(shape: Shape) -> list[Shape]:
    return [(max(shape), max(shape))]


def offer(readings: list[Reading]) -> MatrixSource:
    """The first, which remembers the others."""
    readings[0].source.readings = tuple(readings)
    return readings[0].source


def fitting(source: MatrixSource, need: Need) -> MatrixSource:
    """The likeliest reading of a shape that will do, with its `doubt` set; `source` itself if there is none."""
    if not source.readings:
        return _resized(source, need) or source
    fits = [
        (Reading(resized, reading.marks, reading.odds), resized is not reading.source)
        for reading in source.readings
        if (resized := _resized(reading.source, need, reading.odds == Odds.STRONG))
    ]
    if not fits:
        return source
    (chosen, is_stretched), *others = fits
    name = source.label.removesuffix(spelled(source.readings[0].marks))
    rivals = [reading for reading, _ in others if reading.odds >= Odds.FAIR]
    if rivals or is_stretched or chosen.odds < Odds.STRONG:
        filled = ", filled up with zeros" if is_stretched else ""
        rest = "".join(f"; to read it {rival}, give it as {name}{spelled(rival.marks)}" for rival in rivals)
        chosen.source.doubt = f"{name} is read {chosen}{filled}{rest}; {name}{spelled(chosen.marks)} silences this"
    chosen.source.readings = ()
    return chosen.source


def other_readings(source: MatrixSource) -> str:
    """The end of a message about a shape that will not do."""
    return "".join(
        f"; {spelled(reading.marks)} reads it {reading}" for reading in source.readings[1:] if reading.odds >= Odds.FAIR
    )


def _resized(source: MatrixSource, need: Need, may_stretch: bool = True) -> MatrixSource | None:
    shapes = need(source.shape)
    if source.shape in shapes:
        return source
    return next(filter(None, map(source.stretched, shapes)), None) if may_stretch else None
