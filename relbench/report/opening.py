"""The first section of a study's report: what can be trusted, and what it costs."""

from collections import Counter
from collections.abc import Iterator, Sequence

from relbench.report import maps, sweep_figures, tables
from relbench.report.blocks import listed, picture, tabulated
from relbench.report.document import Block, Cell, Fold, Gallery, Heading, Points, Tally
from relbench.report.entries import (
    Entry,
    by_case,
    by_method,
    cheapest_passes,
    costed,
    verdict_counts,
)
from relbench.report.numbers import count, counted
from relbench.report.style import PALETTE
from relbench.report.text import shorten

_MOST_POINTS, _MOST_COST_ROWS, _MOST_BRIEF_FAILURES = 6, 16, 200
_DEFECTS = {
    "crash": "crashes",
    "repeats": "repeated trials",
    "bias": "bias",
    "coverage": "intervals that miss",
}


def opening(entries: Sequence[Entry], large: bool, brief: bool) -> Iterator[Block]:
    counts = verdict_counts(entries)
    yield Tally([Cell(count(k), verdict, verdict) for verdict, k in counts.items()])
    several = len(by_case(entries)) > 1 and len(by_method(entries)) > 1
    if len(entries) > 1 and (points := [*_failures(entries), *_cheapest(entries)]):
        yield Points(points)
    if large or several:
        yield maps.verdict_map(entries)
        yield from _costs(entries, large)
    if large:
        yield Heading("By method")
        yield (
            "Each method's cells, and the cases where no method that passes needs fewer "
            "evaluations."
        )
        yield from listed(tables.method_table(entries))
    yield from _verdicts(entries, large, brief)
    if not (large or several):
        yield from _costs(entries, large)
    yield from _trouble(entries, large)


def _some(names: Sequence[str], most: int = 3) -> str:
    shown = [shorten(name, tables.LONGEST_NAME) for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def _failures(entries: Sequence[Entry]) -> Iterator[Cell]:
    failing = by_method(entry for entry in entries if entry.verdict == "fail")
    worst = sorted(failing, key=lambda method: -len(failing[method]))
    for method in worst[:_MOST_POINTS]:
        defects = dict.fromkeys(_DEFECTS.get(e.defect, e.defect) for e in failing[method])
        said = f"fails on {_some(list(by_case(failing[method])))}: {', '.join(defects)}."
        yield Cell(shorten(method, tables.LONGEST_NAME), said, "fail")
    if rest := worst[_MOST_POINTS:]:
        yield Cell(f"{len(rest):,} more", f"with failing cells: {_some(rest, 20)}.", "fail")


def _cheapest(entries: Sequence[Entry]) -> Iterator[Cell]:
    """Only cases on which methods that pass compete have a winner."""
    passes = Counter(entry.case for entry in costed(entries) if entry.verdict == "pass")
    winners = [best for case, best in cheapest_passes(entries).items() if passes[case] > 1]
    for method, wins in Counter(entry.method for entry in winners).most_common(3):
        where = f"{wins:,} of {counted(len(winners), 'case')}"
        said = (
            "needs the fewest evaluations of the methods that pass, on "
            f"{where if len(winners) > 1 else _some([winners[0].case])}."
        )
        yield Cell(shorten(method, tables.LONGEST_NAME), said, "pass")


def _costs(entries: Sequence[Entry], large: bool) -> Iterator[Block]:
    if not costed(entries):
        return
    yield Heading("Evaluations for 10 % error")
    if large or len(by_method(entries)) > len(PALETTE) or len(by_case(entries)) > _MOST_COST_ROWS:
        yield maps.cost_map(entries)
        return
    yield (
        "What a root-mean-square error of 10 % would cost, scaled from each method's largest "
        "budget. A method is missing where its bias alone is larger, or its trials cannot tell."
    )
    figure = sweep_figures.cost_figure(entries)
    yield Gallery([picture("evaluations", "Evaluations for 10 % error", figure)])


def _verdicts(entries: Sequence[Entry], large: bool, brief: bool) -> Iterator[Block]:
    yield Heading("Verdicts")
    yield (
        "A cell is one method on one case at one budget n. It fails on a defect that is both "
        "significant and large, with false alarms held to 1 % over the study. It passes once its "
        "bias is shown to be small and its coverage near 95 %. Throughout, ± is one standard error "
        "and brackets hold a 95 % interval."
    )
    if not large:
        yield tables.verdict_table(entries)
        return
    if failing := [entry for entry in entries if entry.verdict == "fail"]:
        most = {"most": _MOST_BRIEF_FAILURES} if brief else {}
        shown = list(tabulated(tables.verdict_table, failing, "", **most))
        yield Fold(f"Why each failing cell fails ({len(failing):,})", shown, essential=True)
    rest = [entry for entry in entries if entry.verdict not in ("fail", "skipped")]
    yield from tabulated(tables.verdict_table, rest, f"The cells that do not fail ({len(rest):,})")


def _trouble(entries: Sequence[Entry], large: bool) -> Iterator[Block]:
    failed, warned = sum(e.failed for e in entries), sum(e.warned for e in entries)
    if failed or warned:
        yield Heading("Failed trials and warnings")
        yield (
            f"{counted(failed, 'trial') if failed else 'No trial'} crashed, timed out or gave no "
            f"valid number, and {count(warned) if warned else 'none'} ended with a warning. "
            "No trial is ever redrawn."
        )
        troubled = [entry for entry in entries if entry.failed or entry.warned]
        yield from tabulated(tables.trouble_table, troubled, "The cells concerned" * large)
    elif any(entry.trials for entry in entries):
        yield "No trial crashed, timed out or ended with a warning."
    if large and (skipped := [entry for entry in entries if entry.verdict == "skipped"]):
        shown = list(listed(tables.skipped_table(skipped)))
        yield Fold(f"Why cells were skipped ({len(skipped):,})", shown, essential=True)
