"""A whole study at a glance: a row for each case, a column for each method."""

import math
from collections.abc import Callable, Sequence

from relbench.report import tables
from relbench.report.document import Cell, Map
from relbench.report.entries import VERDICTS, Entry, by_case, by_method, grouped
from relbench.report.numbers import UNDEFINED, abbreviated, count, number
from relbench.report.text import shorten

GLYPHS = {"pass": "✓", "fail": "✗", "inconclusive": "?", "approximate": "≈", "skipped": "·"}
_COST_STEPS = {"under 1k": 1e3, "under 10k": 1e4, "under 100k": 1e5, "under 1M": 1e6}
_MOST_ROWS, _MOST_COLUMNS = 100, 30


def verdict_map(entries: Sequence[Entry]) -> Map:
    def show(entry: Entry) -> Cell:
        error = 100 * entry.rel_rmse
        if math.isnan(error):
            size = ""
        elif error < 0.05:
            size = "0"
        else:
            size = f"{error:.1f}" if error < 9.95 else abbreviated(error)
        hint = f"{entry.method}: {entry.verdict}. {entry.reason}"
        text = f"{GLYPHS[entry.verdict]} {size}".strip()
        return Cell(text, tone=entry.verdict, hint=shorten(hint, 300))

    caption = "Each cell shows its verdict and its root-mean-square error, in per cent."
    key = [Cell(f"{GLYPHS[verdict]} {verdict}", tone=verdict) for verdict in VERDICTS]
    return _map("verdicts", caption, entries, show, key)


def cost_map(entries: Sequence[Entry]) -> Map:
    def show(entry: Entry) -> Cell:
        needed = entry.evaluations_for_10pct
        if not needed > 0:
            return Cell(
                GLYPHS["skipped"] if entry.verdict == "skipped" else UNDEFINED, tone="skipped"
            )
        error = entry.evaluations_for_10pct_se
        hint = f"{entry.method}: {number(needed)}" + (f" ± {number(error, 2)}" if error > 0 else "")
        if entry.verdict == "fail":
            return Cell(f"✗ {abbreviated(needed)}", tone="fail", hint=hint)
        level = 1 + sum(needed >= step for step in _COST_STEPS.values())
        return Cell(abbreviated(needed), tone=f"level{level}", hint=hint)

    caption = (
        "Evaluations, with set-up, for a root-mean-square error of 10 %, if the variance falls as "
        f"1/n and the bias stays. A dash ({UNDEFINED}) means that the bias alone is larger, or that "
        "the trials cannot tell."
    )
    key = [Cell(text, tone=f"level{i}") for i, text in enumerate([*_COST_STEPS, "1M or more"], 1)]
    return _map("evaluations", caption, entries, show, [*key, Cell("✗ fails", tone="fail")])


def coverage_map(entries: Sequence[Entry]) -> Map:
    def show(entry: Entry) -> Cell:
        if math.isnan(entry.coverage):
            return Cell(GLYPHS["skipped"], tone="skipped")
        tone = "inconclusive" if entry.coverage_high >= 0.94 else "fail"
        hint = f"{entry.method}: {tables.coverage_of(entry)}"
        tone = "pass" if entry.coverage_low >= 0.92 else tone
        return Cell(f"{100 * entry.coverage:.0f}", tone=tone, hint=hint)

    caption = (
        "The share of intervals that hold the reference, in per cent. The colour tells what that "
        "share's own 95 % interval shows."
    )
    key = [
        Cell("at least 92", tone="pass"),
        Cell("undecided", tone="inconclusive"),
        Cell("under 94", tone="fail"),
    ]
    return _map("coverage", caption, [entry for entry in entries if entry.intervals], show, key)


def _map(
    name: str,
    caption: str,
    entries: Sequence[Entry],
    show: Callable[[Entry], Cell],
    key: Sequence[Cell],
) -> Map:
    budgets = any(len({e.n for e in group}) > 1 for group in by_case(entries).values())
    bands = grouped(entries, lambda e: f"{e.case}, n = {count(e.n)}" if budgets else e.case)
    methods = list(by_method(entries))
    if len(bands) > _MOST_ROWS or len(methods) > _MOST_COLUMNS:
        caption += (
            f" Only the first {min(len(bands), _MOST_ROWS)} of {len(bands):,} rows and "
            f"{min(len(methods), _MOST_COLUMNS)} of {len(methods):,} methods fit here."
        )
    columns, rows = methods[:_MOST_COLUMNS], []
    for band, group in list(bands.items())[:_MOST_ROWS]:
        cells = {entry.method: show(entry) for entry in group}
        rows.append((band, [cells.get(method, Cell("")) for method in columns]))
    return Map(name, caption, columns, rows, key)
