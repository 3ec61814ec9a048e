"""Line charts, described as data and drawn with matplotlib."""

import io
from dataclasses import dataclass, field
from typing import Literal

from loadgen.reports.tables import printable

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#8c6d31")
_MARKERS = "osD^vP<X>"


@dataclass(frozen=True)
class Series:
    name: str
    points: list[tuple[float, float]]
    reference: bool = False
    """A bound or a baseline, drawn in grey."""
    style: int | None = None
    """Keeps its colour and marker the same in several charts. Otherwise they go by place."""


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
        from matplotlib import rc_context, ticker
        from matplotlib.figure import Figure

        settings = {"text.parse_math": False, "svg.hashsalt": "parsicache", "svg.fonttype": "none"}
        with rc_context(settings):  # type: ignore[arg-type]
            figure = Figure(figsize=(7.5, 4.6), layout="constrained")
            axes = figure.add_subplot()
            dashes = iter(("--", ":", "-.") * len(self.series))
            for number, series in enumerate(self.series):
                place = number if series.style is None else series.style
                axes.plot(
                    *zip(*series.points, strict=True),
                    label=printable(series.name),
                    color="#666666" if series.reference else _COLOURS[place % len(_COLOURS)],
                    linestyle=next(dashes)
                    if series.reference
                    else "-"
                    if place < len(_COLOURS)
                    else "-.",
                    marker=_MARKERS[place % len(_MARKERS)] if self._marked(series) else "",
                    markersize=5,
                )
            axes.set(xlabel=self.x_label, ylabel=self.y_label)
            axes.set(
                xscale="log" if self.log_x else "linear", yscale="log" if self.log_y else "linear"
            )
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
            figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
            image = io.BytesIO()
            undated = {"Date": None} if image_format == "svg" else None
            figure.savefig(image, format=image_format, dpi=110, metadata=undated)
        return image.getvalue()

    @staticmethod
    def _marked(series: Series) -> bool:
        return len(series.points) == 1 or (not series.reference and len(series.points) <= 16)
