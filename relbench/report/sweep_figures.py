"""Figures across the cases of a study, against their reference: efficiency and errors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from relbench.report.entries import Entry, grouped, quantity_name
from relbench.report.panels import COLOURS, ErrorScale, decades, panel, room_for, segments
from relbench.report.style import BLUE, GREY, ORANGE, PALETTE, RED, label

SMALL = (2.76, 1.9)  # inches: four stand side by side on the page
_MARKERS = "osD^vP<>"
_MEANINGS = {
    "eta_n": "eta_n: times fewer evaluations at equal width",
    "eta_a": "eta_a: times narrower at equal evaluations",
}


def _logarithms(entries: Sequence[Entry], name: str) -> np.ndarray:
    values = np.abs([getattr(entry, name) for entry in entries])
    return np.log10(np.where((values > 0) & np.isfinite(values), values, np.nan))


def _ratios(axes: Axes, entries: Sequence[Entry], name: str, shift: float, **style: object) -> None:
    """Each ratio with its 95 % bar. A red cross covers one whose intervals cannot be trusted."""
    x, y = _logarithms(entries, "reference") + shift, _logarithms(entries, name)
    bar = np.log10(1 + 1.96 * 10 ** (_logarithms(entries, f"{name}_se") - y))
    seen = bar > 0.02
    bars = x[seen], x[seen], (y - bar)[seen], (y + bar)[seen]
    segments(axes, *bars, color=style["color"], linewidth=0.9)
    axes.plot(x, y, linestyle="none", markeredgewidth=0, **style)  # type: ignore[arg-type]
    doubted = np.array([not entry.eta_trusted for entry in entries]) & np.isfinite(y)
    if doubted.any():
        size = 1.6 * float(str(style["markersize"]))
        axes.plot(x[doubted], y[doubted], "x", color=RED, markersize=size, zorder=3)


def _frame(axes: Axes, everything: Sequence[Entry], names: Sequence[str], most: int) -> None:
    heights = np.concatenate([[0], *(_logarithms(everything, name) for name in names)])
    left, right = decades(axes.xaxis, _logarithms(everything, "reference"), most)
    axes.set(xlim=(left, right), ylim=decades(axes.yaxis, heights, most))
    segments(axes, left, right, 0, 0, color=GREY, linewidth=0.9, zorder=1.9)
    axes.grid(True)


def eta_figure(entries: Sequence[Entry], name: str) -> Figure:
    """eta_n or eta_a against P_F, for a few methods at once."""
    series = grouped(entries, lambda entry: entry.name)
    names = [label(each, 34) for each in series]
    columns = max(1, int(5.3 / (room_for(names) + 0.35)))
    legend = 0.18 * -(-len(names) // columns)
    figure, axes = panel(_MEANINGS[name], 3.3 + legend, bottom=0.55 + legend)
    span = float(np.ptp(_logarithms(entries, "reference"))) or 0.3
    handles = []
    for i, group in enumerate(series.values()):
        style = {"color": PALETTE[i], "marker": _MARKERS[i], "markersize": 5.5}
        _ratios(axes, group, name, 0.005 * span * (i - (len(series) - 1) / 2), **style)
        handles.append(Line2D([], [], linestyle="none", markeredgewidth=0, **style))  # type: ignore[arg-type]
    _frame(axes, entries, [name], most=7)
    axes.set(xlabel="P_F", ylabel=name)
    axes.xaxis.set_label_coords(0.5, -0.1)
    options = {"fontsize": 8, "borderaxespad": 0, "handletextpad": 0.1, "columnspacing": 1}
    figure.legend(handles, names, loc="lower center", ncols=columns, **options)
    return figure


def method_eta_figure(entries: Sequence[Entry], everything: Sequence[Entry]) -> Figure:
    """Both ratios of one method, on the scales that all methods share."""
    figure, axes = panel(entries[0].method, SMALL[1], width=SMALL[0], left=0.42, bottom=0.4)
    for name, colour, marker in (("eta_a", ORANGE, "s"), ("eta_n", BLUE, "o")):
        _ratios(axes, entries, name, 0, color=colour, marker=marker, markersize=3)
    _frame(axes, everything, ["eta_n", "eta_a"], most=4)
    axes.set_xlabel("P_F", fontsize=8)
    return figure


def method_error_figure(entries: Sequence[Entry], everything: Sequence[Entry]) -> Figure:
    """The errors of one method on every case, on the scales that all methods share."""
    figure, axes = panel(entries[0].method, SMALL[1], width=SMALL[0], left=0.48, bottom=0.4)
    scale = ErrorScale(-1, 10, 0.03)
    for verdict, group in grouped(entries, lambda entry: entry.verdict).items():
        x, colour = _logarithms(group, "reference"), COLOURS[verdict]
        low, median, high = scale([[e.error_q05, e.error_q50, e.error_q95] for e in group]).T
        segments(axes, x, x, low, high, color=colour, linewidth=1)
        axes.plot(x, median, "o", color=colour, markersize=3, markeredgewidth=0)
    limits = decades(axes.xaxis, _logarithms(everything, "reference"), most=4)
    axes.set(xlim=limits, ylim=scale.mark(axes.yaxis))
    axes.set_xlabel(quantity_name(entries[0].quantity), fontsize=8)
    axes.grid(True)
    return figure
