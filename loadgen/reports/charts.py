"""Line charts, described as data and drawn with matplotlib."""

import io
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from loadgen.reports.tables import printable
from policies.colours import colour_of, look_alike, told_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "osD^vP<X>p*h"
_MOST_MARKERS = 16
_WIDE, _NARROW = 7.5, 3.7
"""Inches. The narrow form keeps its text legible on a phone."""
_CHARACTERS_AN_INCH = 11


@dataclass(frozen=True)
class Series:
    name: str
    points: list[tuple[float, float]]
    reference: bool = False
    """A bound or a baseline, drawn dashed and without markers."""
    style: int | None = None
    """Keeps its marker the same in several charts. Otherwise that goes by place."""
    policy: str | None = None
    """Whose colour it has, unless the name begins with it: `guard, mean` or `belady (exact)`."""
    own_colour: str | None = None
    """Takes the place of its policy's."""
    deviations: Sequence[float] = ()
    """For each point, the standard deviation over seeds."""
    labels: Sequence[str] = ()
    """For each point, a few characters to write beside it."""

    @property
    def colour(self) -> str:
        return self.own_colour or colour_of(self.policy or re.split(r", | \(", self.name)[0])


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    series: list[Series]
    log_x: bool = False
    log_y: bool = False
    x_ticks: list[float] = field(default_factory=list)
    x_labels: list[str] = field(default_factory=list)
    """For the ticks, in place of their numbers."""
    seeds: int = 1
    """How many each point is the mean of."""

    @property
    def shows_nothing(self) -> bool:
        """All of its points are at one height, or in one column."""
        points = [point for series in self.series for point in series.points]
        return any(len(set(values)) < 2 for values in zip(*points, strict=True))

    def draw(self, image_format: Literal["png", "svg"], narrow: bool = False) -> bytes:
        # Importing matplotlib is slow, and most runs draw nothing.
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        width = _NARROW if narrow else _WIDE
        names = [printable(series.name) for series in self.series]
        # Two columns of long names would be wider than the figure.
        columns = 1 if narrow or any(len(name) > 44 for name in names) else 2
        names = [_wrapped(name, width) for name in names]
        title = _wrapped(printable(self.title), width - 0.5)
        lines = title.count("\n") + sum(1 + name.count("\n") for name in names) / columns
        settings = {"text.parse_math": False, "svg.hashsalt": "parsicache", "svg.fonttype": "none"}
        with rc_context(settings):  # type: ignore[arg-type]
            figure = Figure(figsize=(width, 4.3 - narrow + 0.2 * lines), layout="constrained")
            axes = figure.add_subplot()
            drawn = [
                _plot(axes, *each) for each in zip(self.series, looks(self.series), strict=True)
            ]
            self._label(axes, narrow)
            figure.suptitle(title, x=0.01, ha="left", fontsize=11)
            has_spread = any(any(series.deviations) for series in self.series)
            figure.legend(
                drawn,
                names,
                title=f"mean ± standard deviation over {self.seeds} seeds" * has_spread,
                loc="outside lower center",
                ncols=columns,
                frameon=False,
                fontsize=9,
                title_fontsize=9,
                handlelength=3,
            )
            image = io.BytesIO()
            undated = {"Date": None} if image_format == "svg" else None
            figure.savefig(image, format=image_format, dpi=110, metadata=undated)
        return image.getvalue()

    def _label(self, axes: "Axes", narrow: bool) -> None:
        from matplotlib import ticker

        axes.set(xlabel=self.x_label, ylabel=self.y_label)
        axes.set(xscale="log" if self.log_x else "linear", yscale="log" if self.log_y else "linear")
        if self.x_ticks:
            axes.set_xticks(self.x_ticks)
            axes.set_xticks([], minor=True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
            axis.set_minor_formatter(ticker.NullFormatter())
        if self.x_labels:
            axes.set_xticks(self.x_ticks, self.x_labels, fontsize=8)
        if narrow:
            axes.tick_params(labelsize=8)
            axes.tick_params("x", labelrotation=30)
        axes.grid(color="#e4e4e4")
        axes.spines[["top", "right"]].set_visible(False)


def _wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, int(inches * _CHARACTERS_AN_INCH))


def _plot(axes: "Axes", series: Series, look: dict[str, Any]) -> "Line2D":
    """Draw a line with its spread: bars on a few points, and a band along many."""
    xs, ys = np.array(series.points).T
    (line,) = axes.plot(xs, ys, **look)
    colour, deviations = look["color"], np.array(series.deviations)
    if deviations.any() and len(xs) <= _MOST_MARKERS:
        axes.errorbar(xs, ys, deviations, fmt="none", ecolor=colour, elinewidth=1, capsize=3)
    elif deviations.any():
        axes.fill_between(xs, ys - deviations, ys + deviations, color=colour, alpha=0.2, lw=0)
    for point, label in zip(series.points, series.labels, strict=False):
        axes.annotate(label, point, (4, 4), textcoords="offset points", color=colour, fontsize=8)
    return line


def looks(lines: Sequence[Series]) -> Iterator[dict[str, Any]]:
    """How matplotlib is to draw each line. Each has a colour of its own.

    Lines of one policy, or of like colours, also differ in dashes and markers, for print.
    """
    drawn: list[tuple[str, int]] = []
    colours = told_apart([series.colour for series in lines])
    for place, series in enumerate(lines):
        colour, points = replace(series, own_colour=None).colour, len(series.points)
        taken = {dashes for other, dashes in drawn if look_alike(colour, other)}
        dashes = next(n for n in count(int(series.reference)) if n not in taken)
        drawn.append((colour, dashes))
        few = points <= _MOST_MARKERS
        marked = points == 1 or (not series.reference and (few or bool(taken)))
        marker = place if series.style is None else series.style
        yield {
            "color": colours[place],
            "linestyle": _DASHES[dashes % len(_DASHES)] if points > 1 else "",
            "marker": _MARKERS[marker % len(_MARKERS)] if marked else "",
            "markevery": 1 if few else (place % (points // 8), points // 8),
            "markersize": 5 if points > 1 else 7,
        }
