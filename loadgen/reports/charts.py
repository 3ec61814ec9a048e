"""Line charts, described as data and drawn with matplotlib."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import TYPE_CHECKING, Any, Literal

from loadgen.reports.tables import printable
from policies.colours import colour_of, look_alike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "osD^vP<X>"
_MOST_MARKERS = 16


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

    @property
    def colour(self) -> str:
        return colour_of(self.policy or re.split(r", | \(", self.name)[0])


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

    @property
    def shows_nothing(self) -> bool:
        """All of its points are at one height, or in one column."""
        points = [point for series in self.series for point in series.points]
        return any(len(set(values)) < 2 for values in zip(*points, strict=True))

    def draw(self, image_format: Literal["png", "svg"]) -> bytes:
        # Importing matplotlib is slow, and most runs draw nothing.
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        settings = {"text.parse_math": False, "svg.hashsalt": "parsicache", "svg.fonttype": "none"}
        with rc_context(settings):  # type: ignore[arg-type]
            # Two columns of long names would be wider than the figure.
            columns = 1 if any(len(series.name) > 52 for series in self.series) else 2
            height = 4.1 + 0.2 * len(self.series) / columns
            figure = Figure(figsize=(7.5, height), layout="constrained")
            axes = figure.add_subplot()
            for series, look in zip(self.series, looks(self.series), strict=True):
                axes.plot(*zip(*series.points, strict=True), label=printable(series.name), **look)
            self._label(axes)
            figure.legend(
                loc="outside lower center", ncols=columns, frameon=False, fontsize=9, handlelength=3
            )
            image = io.BytesIO()
            undated = {"Date": None} if image_format == "svg" else None
            figure.savefig(image, format=image_format, dpi=110, metadata=undated)
        return image.getvalue()

    def _label(self, axes: "Axes") -> None:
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
        axes.set_title(printable(self.title), loc="left", fontsize=11, wrap=True)
        axes.grid(color="#e4e4e4")
        axes.spines[["top", "right"]].set_visible(False)


def looks(lines: Sequence[Series]) -> Iterator[dict[str, Any]]:
    """How matplotlib is to draw each line. Those whose colours look alike get other dashes."""
    drawn: list[tuple[str, int]] = []
    for place, series in enumerate(lines):
        colour, points = series.colour, len(series.points)
        taken = {dashes for other, dashes in drawn if look_alike(colour, other)}
        dashes = next(n for n in count(int(series.reference)) if n not in taken)
        drawn.append((colour, dashes))
        few = points <= _MOST_MARKERS
        marked = points == 1 or (not series.reference and (few or bool(taken)))
        marker = place if series.style is None else series.style
        yield {
            "color": colour,
            "linestyle": _DASHES[dashes % len(_DASHES)] if points > 1 else "",
            "marker": _MARKERS[marker % len(_MARKERS)] if marked else "",
            "markevery": 1 if few else points // 8,
            "markersize": 5 if points > 1 else 7,
        }
