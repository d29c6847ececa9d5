"""A study's cells as the report needs them: summary, trials and a name for each."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING

from relbench.errors import InputError, unknown_name
from relbench.report.numbers import count, number
from relbench.study.cell_sample import split_cells

if TYPE_CHECKING:
    from relbench.study.results import Results

# From the most to the least in need of attention.
VERDICTS = ("fail", "inconclusive", "approximate", "pass", "skipped")

# Beyond this many cells, a report shows maps and overviews, and folds its tables away.
LARGE = 120


class Entry(SimpleNamespace):
    """A row of the summary, with its `cell` of the plan, its `sample` of trials and a `name`.

    The name is the method's, with the budget if the study has several.
    """

    __eq__ = object.__eq__

    @property
    def has_reference(self) -> bool:
        return math.isfinite(self.reference)

    @property
    def case_title(self) -> str:
        known = number(self.reference, 4) if self.has_reference else "unknown"
        return f"{self.case} · {quantity_name(self.quantity)} = {known}"


def quantity_name(quantity: str) -> str:
    kind, _, level = quantity.partition(":")
    names = {
        "pf": "P_F",
        "buffered": "buffered P_F",
        "superquantile": f"{level}-superquantile of -g",
    }
    return names.get(kind, f"{kind} of g")


def list_entries(
    results: Results, cases: Sequence[str] = (), methods: Sequence[str] = ()
) -> list[Entry]:
    """The cells, case by case in the study's order; only those named, if any are."""
    rows = {
        (row["case"], row["method"], row["n"]): row for row in results.summary.to_dict("records")
    }
    entries = [
        Entry(**rows[cell["case"], cell["method"], cell["n"]], cell=cell, sample=sample)
        for cell, sample in split_cells(results.trials, results.cells)
    ]
    for kind, wanted in (("case", cases), ("method", methods)):
        known = dict.fromkeys(row[kind] for row in rows.values())
        for name in wanted:
            if name not in known:
                raise unknown_name(kind, name, known)
        entries = [entry for entry in entries if not wanted or getattr(entry, kind) in wanted]
    if not entries:
        raise InputError("the study has no cell to report on")
    budgets = {entry.n for entry in entries}
    several = len(budgets) > 1
    for entry in entries:
        entry.name = f"{entry.method}, n = {count(entry.n)}" if several else entry.method
    return [entry for group in by_case(entries).values() for entry in group]


def grouped(entries: Iterable[Entry], key: Callable[[Entry], str]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(key(entry), []).append(entry)
    return groups


def by_case(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    return grouped(entries, lambda entry: entry.case)


def by_method(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    return grouped(entries, lambda entry: entry.method)


def verdict_counts(entries: Iterable[Entry]) -> dict[str, int]:
    """Only the verdicts that occur."""
    groups = grouped(entries, lambda entry: entry.verdict)
    return {verdict: len(groups[verdict]) for verdict in VERDICTS if verdict in groups}


def most_urgent(entries: Sequence[Entry], limit: int) -> list[Entry]:
    """At most `limit` entries in their own order, keeping failures before anything else."""
    ranked = sorted(range(len(entries)), key=lambda i: VERDICTS.index(entries[i].verdict))
    return [entries[i] for i in sorted(ranked[:limit])]
