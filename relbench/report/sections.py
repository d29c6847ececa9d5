"""What a study's report says, section by section."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from relbench.report import case_figures, maps, sweep_figures, tables
from relbench.report.document import (
    Block,
    Cell,
    Document,
    Fold,
    Gallery,
    Heading,
    Picture,
    Row,
    Section,
    Table,
    Tally,
)
from relbench.report.entries import (
    LARGE,
    Entry,
    by_case,
    by_method,
    grouped,
    most_urgent,
    quantity_name,
    verdict_counts,
)
from relbench.report.numbers import count, counted, duration
from relbench.report.style import PALETTE, to_svg
from relbench.report.text import shorten

# These keep the page to a few megabytes whatever the study's size; summary.csv has every cell.
MOST_ROWS, MOST_CASE_FIGURES, MOST_METHOD_FIGURES, MOST_STRIPS, MOST_BOXES = 1400, 10, 32, 12, 30


def study_document(entries: Sequence[Entry], meta: Mapping[str, Any], whole: bool) -> Document:
    """The report on `entries`, which are the `whole` study or a selection from it."""
    large = len(entries) > LARGE or meta.get("layout") == "map"
    detailed = _detailed_cases(entries, 4 if large else MOST_CASE_FIGURES)
    quantity = quantity_name(entries[0].quantity)
    sections = {
        "Summary": _summary(entries, meta, large, whole),
        "Errors": _errors(entries, detailed, large),
        "Intervals": _intervals(entries, detailed, large),
        "Width against evaluations": _widths(entries, detailed),
        "Efficiency": _efficiency(entries, large),
        "Cost": _cost(entries, large),
        "Cases": _listed(tables.case_table(entries[: 10 * MOST_ROWS]), "The cases", large),
        "Seed, versions and hardware": _provenance(meta),
    }
    budgets = sorted({entry.n for entry in entries})
    byline = (
        f"{counted(len(by_method(entries)), 'method')} on {counted(len(by_case(entries)), 'case')}"
        f", estimating {'the ' * (quantity != 'P_F')}{quantity} in "
        f"{counted(sum(entry.trials for entry in entries), 'trial')}"
    )
    if budgets[0] > 0:
        span = dict.fromkeys([count(budgets[0]), count(budgets[-1])])
        byline += f" with a budget of n = {' to '.join(span)} evaluations"
    return Document(
        shorten(str(meta.get("name") or "Study"), 200),
        shorten(str(meta.get("description") or ""), 2000),
        byline + ".",
        [Section(title, list(blocks)) for title, blocks in sections.items()],
    )


def _detailed_cases(entries: Sequence[Entry], most: int) -> list[list[Entry]]:
    """The cases that get figures of their own: all, or some that span the references."""
    cases = list(by_case(entry for entry in entries if entry.sample.values.size).values())
    if len(cases) <= most:
        return cases
    cases.sort(key=lambda group: -abs(group[0].reference) if group[0].has_reference else 0)
    return [cases[int((i + 0.5) * len(cases) / most)] for i in range(most)]


def _selection_note(entries: Sequence[Entry], detailed: Sequence[Sequence[Entry]]) -> Iterator[str]:
    cases = len(by_case(entry for entry in entries if entry.sample.values.size))
    if cases > len(detailed) or any(len(group) > MOST_BOXES for group in detailed):
        yield (
            f"Below are {len(detailed)} of {counted(cases, 'case')}, evenly spaced in the order of "
            f"their references, with at most {MOST_BOXES} cells each. For any other: "
            "relbench report DIR --case NAME --out FOLDER."
        )


def _picture(name: str, caption: str, figure: Figure) -> Picture:
    return Picture(name, caption, to_svg(figure))


def _listed(table: Table, title: str, folded: bool) -> Iterator[Block]:
    if not table.rows:
        return
    blocks: list[Block] = [Table(table.headers, table.rows[:MOST_ROWS], table.words)]
    if len(table.rows) > MOST_ROWS:
        blocks.append(f"These are {MOST_ROWS:,} of {len(table.rows):,} rows; see summary.csv.")
    yield from [Fold(title, blocks)] if folded else blocks


def _tabulated(
    make: Callable[[Sequence[Entry]], Table], entries: Sequence[Entry], title: str, folded: bool
) -> Iterator[Block]:
    if len(entries) > MOST_ROWS:
        title += f": {MOST_ROWS:,} of {len(entries):,} cells, the rest in summary.csv"
    yield from _listed(make(most_urgent(entries, MOST_ROWS)), title, folded)


def _summary(
    entries: Sequence[Entry], meta: Mapping[str, Any], large: bool, whole: bool
) -> Iterator[Block]:
    if missing := meta.get("missing_trials"):
        yield Tally([Cell("Incomplete", f"{counted(missing, 'trial')} still to run", "fail")])
        yield "The study was interrupted, or this is one shard of it. Run it again, or merge them."
    if not whole:
        yield "This is a selection from the study. Its verdicts are those of the whole study."
    yield Tally(
        [Cell(count(k), verdict, verdict) for verdict, k in verdict_counts(entries).items()]
    )
    failing = [entry for entry in entries if entry.verdict == "fail"]
    if not large:
        yield from (f"✗ {e.name} on {e.case}: {e.reason}" for e in failing[:5] if len(entries) > 5)
    if large or (len(by_case(entries)) > 1 and len(by_method(entries)) > 1):
        yield maps.verdict_map(entries)
    if large:
        yield Heading("Evaluations for 10 % error")
        yield maps.cost_map(entries)
        yield Heading("By method")
        yield from _listed(tables.method_table(entries), "", False)
    yield Heading("Verdicts")
    yield (
        "A cell fails on a defect that is both significant and large, with false alarms held to 1 % "
        "over the study. It passes once its bias is shown to be small and its coverage near 95 %. "
        "Here and below, ± is one standard error and brackets hold a 95 % interval."
    )
    if large:
        yield from _tabulated(tables.verdict_table, failing, "The failing cells", True)
        rest = [entry for entry in entries if entry.verdict not in ("fail", "skipped")]
        yield from _tabulated(tables.verdict_table, rest, "The other cells", True)
    else:
        yield tables.verdict_table(entries)
    yield from _trouble(entries, large)


def _trouble(entries: Sequence[Entry], large: bool) -> Iterator[Block]:
    failed, warned = sum(e.failed for e in entries), sum(e.warned for e in entries)
    skipped = [entry for entry in entries if entry.verdict == "skipped"]
    yield Heading("Failed and skipped trials")
    yield (
        f"{counted(failed, 'trial')} crashed, timed out or gave no valid number, and {warned:,} "
        f"ended with a warning. None was redrawn. {counted(len(skipped), 'cell')} "
        f"{'was' if len(skipped) == 1 else 'were'} skipped."
    )
    troubled = [entry for entry in entries if entry.failed or entry.warned]
    yield from _tabulated(tables.trouble_table, troubled, "Failures and warnings", large)
    yield from _listed(tables.skipped_table(skipped), "Skipped cells", large)


def _method_gallery(
    stem: str,
    entries: Sequence[Entry],
    draw: Callable[[Sequence[Entry], Sequence[Entry]], Figure],
) -> Iterator[Block]:
    methods = list(by_method(entries).items())
    if len(methods) > MOST_METHOD_FIGURES:
        yield f"The first {MOST_METHOD_FIGURES} of {len(methods):,} methods are drawn."
    yield Gallery(
        [
            _picture(f"{stem} {name}", f"{stem}: {name}", draw(most_urgent(group, 300), entries))
            for name, group in methods[:MOST_METHOD_FIGURES]
        ]
    )


def _errors(
    entries: Sequence[Entry], detailed: Sequence[Sequence[Entry]], large: bool
) -> Iterator[Block]:
    if not detailed:
        yield "No trial gave an estimate."
        return
    judged = [entry for entry in entries if math.isfinite(entry.error_q50)]
    if large and judged:
        yield (
            "Each method's relative error in per cent, on every case: the median, and a line from "
            "the 5 % to the 95 % quantile, cut off at +1000 %. Green cells pass, red ones fail, "
            "amber ones are inconclusive and blue ones approximate."
        )
        yield from _method_gallery("method errors", judged, sweep_figures.method_error_figure)
    yield from _selection_note(entries, detailed)
    yield (
        "The box holds half of the trials, the thick line 90 % and the thin line all, in the colour "
        "of the verdict. The black dot is the mean, with its 95 % interval. Where errors differ "
        "widely in size, the axis turns logarithmic away from zero."
    )
    yield Gallery(
        [
            _picture(
                f"errors {group[0].case}",
                f"Errors on {group[0].case}",
                case_figures.error_figure(most_urgent(group, MOST_BOXES)),
            )
            for group in detailed
        ]
    )
    yield from _tabulated(tables.error_table, entries, "Spread and quantiles of the error", True)


def _intervals(
    entries: Sequence[Entry], detailed: Sequence[Sequence[Entry]], large: bool
) -> Iterator[Block]:
    if not any(entry.intervals for entry in entries):
        yield "No method gave an interval."
        return
    if large:
        yield maps.coverage_map(entries)
        given = [e for e in entries if e.intervals]
        lowest = sorted(given, key=lambda entry: np.nan_to_num(entry.coverage_high, nan=2))
        worst = [group[0] for group in by_method(lowest).values()][: 2 * MOST_STRIPS]
        strips = [(f"{entry.method}, {entry.case}", entry) for entry in worst]
        half = -(-len(strips) // 2)
        title = "Each method where it covers least"
        parts = {title: strips[:half], f"{title}, continued": strips[half:]}
        drawn = [(name, name, part) for name, part in parts.items() if part]
    else:
        yield from _selection_note(entries, detailed)
        drawn = [
            (group[0].case, group[0].case_title, [(e.name, e) for e in shown])
            for group in detailed
            if (shown := most_urgent([e for e in group if e.intervals], 2 * MOST_STRIPS))
        ]
    yield (
        f"The 95 % interval of each trial, up to the first {case_figures.TRIALS_SHOWN}, against the "
        "reference (the black line). Red ones miss it, as one in twenty should. Each strip has its "
        "own scale of relative error, and its coverage counts all trials."
    )
    yield Gallery(
        [
            _picture(f"intervals {name}", f"Intervals: {name}", case_figures.interval_figure(*rest))
            for name, *rest in drawn
        ]
    )
    yield from _tabulated(tables.interval_table, entries, "Coverage, misses and widths", True)


def _widths(entries: Sequence[Entry], detailed: Sequence[Sequence[Entry]]) -> Iterator[Block]:
    groups = [
        [e for e in group if 0 < e.rel_width < 1e100 and 1 <= e.evaluations < 1e100]
        for group in detailed
    ]
    if not any(groups):
        yield "No method gave both an interval and a count of evaluations."
        return
    yield from _selection_note(entries, detailed)
    yield (
        "Lower and further left is better. Dotted lines extend each method as 1/√n. Bars are 95 % "
        "intervals, mostly smaller than the marker. A cross marks a method that fails or does not "
        "cover: its intervals are narrow without being right."
    )
    yield Gallery(
        [
            _picture(
                f"width {group[0].case}",
                f"Interval width against evaluations on {group[0].case}",
                case_figures.width_figure(most_urgent(group, MOST_BOXES)),
            )
            for group in groups
            if group
        ]
    )


def _efficiency(entries: Sequence[Entry], large: bool) -> Iterator[Block]:
    rated = [entry for entry in entries if 0 < entry.eta_a < math.inf]
    table = list(_tabulated(tables.efficiency_table, entries, "Efficiency of each cell", large))
    if not table:
        yield (
            "eta_n and eta_a compare a random estimator of P_F with crude Monte Carlo. They need a "
            "reference and a count of evaluations, and are not defined for this study."
        )
        return
    yield (
        "eta_n is the evaluations that crude Monte Carlo needs for the same interval width, over the "
        "method's. eta_a is Monte Carlo's width at the same evaluations, over the method's. Monte "
        "Carlo's side is computed, not simulated. An overconfident interval flatters both, so a red "
        f"cross, or {tables.UNTRUSTED} in the table, marks the cells that fail or do not cover. The "
        "table also gives both from the observed mean squared error, without and with set-up."
    )
    if len(grouped(rated, lambda entry: entry.name)) > len(PALETTE):
        yield "Blue dots are eta_n and amber squares eta_a, with 95 % bars."
        yield from _method_gallery("eta", rated, sweep_figures.method_eta_figure)
    elif rated:
        drawn = most_urgent(rated, MOST_ROWS)
        yield Gallery(
            [
                _picture(name, f"{name} against P_F", sweep_figures.eta_figure(drawn, name))
                for name in ("eta_n", "eta_a")
            ]
        )
    yield from table


def _cost(entries: Sequence[Entry], large: bool) -> Iterator[Block]:
    yield (
        "Costs are in evaluations of the limit state. Set-up, such as a search for design points, is "
        "done once for a cell and counted apart. The cost of a 10 % root-mean-square error includes "
        "it, and assumes that the variance falls as 1/n while the bias stays."
    )
    yield from _tabulated(tables.cost_table, entries, "Cost of each cell", large)


def _provenance(meta: Mapping[str, Any]) -> Iterator[Block]:
    def joined(key: str) -> str:
        return ", ".join(f"{name} {value}" for name, value in (meta.get(key) or {}).items())

    facts = {
        "seed": meta.get("seed"),
        "created": meta.get("created"),
        "time": duration(meta["seconds"]) if meta.get("seconds") else None,
        "workers": meta.get("workers"),
        "versions": joined("versions"),
        "hardware": joined("hardware"),
    }
    rows = [Row([name, str(value)]) for name, value in facts.items() if value not in (None, "")]
    yield Table(["of this run", ""], rows, words=(0, 1)) if rows else "Nothing was recorded."
