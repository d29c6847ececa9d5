"""The tables of a study's report. Every measured figure stands with its uncertainty."""

import math
from collections.abc import Callable, Sequence

from relbench.report.document import Cell, Row, Table
from relbench.report.entries import VERDICTS, Entry, by_case, by_method, grouped, verdict_counts
from relbench.report.numbers import UNDEFINED, count, coverage, duration, measured, number, percent
from relbench.report.text import shorten

UNTRUSTED = "†"
LONGEST_NAME, LONGEST_SENTENCE = 80, 700


def verdict_tag(verdict: str) -> Cell:
    return Cell(verdict, tone=verdict)


def bias(entry: Entry) -> Cell:
    return _error(entry, "bias", signed=True)


def rmse(entry: Entry) -> Cell:
    return _error(entry, "rmse")


def _error(entry: Entry, name: str, signed: bool = False) -> Cell:
    """In per cent, or in the quantity's own unit if the reference is zero."""
    if entry.reference == 0:
        return _figure(entry, name)
    value, error = getattr(entry, f"rel_{name}"), getattr(entry, f"rel_{name}_se")
    return percent(value, error, signed=signed)


def _figure(entry: Entry, name: str) -> Cell:
    return measured(getattr(entry, name), getattr(entry, f"{name}_se"))


def _share(entry: Entry, name: str, signed: bool = False) -> Cell:
    return percent(getattr(entry, name), getattr(entry, f"{name}_se"), signed=signed)


def _count(entry: Entry, name: str) -> Cell:
    value, error = getattr(entry, name), getattr(entry, f"{name}_se")
    if not error > 0:
        return Cell(count(value))
    return Cell(count(float(f"{value:.4g}")), f"± {number(error, 2)}")


def coverage_of(entry: Entry) -> Cell:
    return coverage(entry.coverage, entry.coverage_low, entry.coverage_high)


def eta(entry: Entry, name: str) -> Cell:
    """A ratio from interval widths, marked if those intervals cannot be trusted."""
    cell = _figure(entry, name)
    if entry.eta_trusted or math.isnan(getattr(entry, name)):
        return cell
    hint = "The intervals do not cover, or the method fails, so this ratio flatters it."
    return Cell(f"{cell.text} {UNTRUSTED}", cell.aside, tone="fail", hint=hint)


def _table(
    entries: Sequence[Entry],
    columns: dict[str, Callable[[Entry], Cell | str]],
    *,
    notes: bool = False,
) -> Table:
    """A row for each entry, under its case. Columns that are undefined throughout are dropped."""
    filled = {header: [show(entry) for entry in entries] for header, show in columns.items()}
    filled = {h: cells for h, cells in filled.items() if any(str(c) != UNDEFINED for c in cells)}
    rows = [
        Row(
            [shorten(entry.name, LONGEST_NAME), *(cells[i] for cells in filled.values())],
            note=shorten(entry.reason, LONGEST_SENTENCE) if notes else "",
            group=shorten(entry.case_title, 2 * LONGEST_NAME),
        )
        for i, entry in enumerate(entries)
    ]
    return Table(["method", *filled], rows)


def verdict_table(entries: Sequence[Entry]) -> Table:
    columns: dict[str, Callable[[Entry], Cell | str]] = {
        "verdict": lambda entry: verdict_tag(entry.verdict),
        "trials": lambda entry: count(entry.trials) if entry.trials else UNDEFINED,
        "mean estimate": lambda entry: _figure(entry, "mean"),
        "bias": bias,
        "RMSE": rmse,
        "coverage": coverage_of,
    }
    return _table(entries, columns, notes=True)


def error_table(entries: Sequence[Entry]) -> Table:
    def quantile(level: int) -> Callable[[Entry], Cell]:
        return lambda entry: _share(entry, f"error_q{level:02d}", signed=True)

    columns: dict[str, Callable[[Entry], Cell | str]] = {
        "standard deviation": lambda entry: _error(entry, "std"),
        **{f"{level} % quantile": quantile(level) for level in (5, 25, 50, 75, 95)},
    }
    return _table([entry for entry in entries if entry.sample.values.size > 1], columns)


def interval_table(entries: Sequence[Entry]) -> Table:
    columns: dict[str, Callable[[Entry], Cell | str]] = {
        "intervals": lambda entry: count(entry.intervals),
        "coverage": coverage_of,
        "wholly above": lambda entry: _share(entry, "missed_above"),
        "wholly below": lambda entry: _share(entry, "missed_below"),
        "mean width": lambda entry: _share(entry, "rel_width"),
    }
    return _table([entry for entry in entries if entry.intervals], columns)


def efficiency_table(entries: Sequence[Entry]) -> Table:
    columns: dict[str, Callable[[Entry], Cell | str]] = {
        "eta_n": lambda entry: eta(entry, "eta_n"),
        "from MSE": lambda entry: _figure(entry, "eta_n_mse"),
        "with set-up": lambda entry: _figure(entry, "eta_n_mse_setup"),
        "eta_a": lambda entry: eta(entry, "eta_a"),
        "from RMSE": lambda entry: _figure(entry, "eta_a_mse"),
        "and set-up": lambda entry: _figure(entry, "eta_a_mse_setup"),
    }
    defined = [e for e in entries if math.isfinite(e.eta_a) or math.isfinite(e.eta_a_mse)]
    return _table(defined, columns)


def cost_table(entries: Sequence[Entry]) -> Table:
    columns: dict[str, Callable[[Entry], Cell | str]] = {
        "evaluations": lambda entry: _count(entry, "evaluations"),
        "set-up evaluations": lambda entry: count(entry.setup_evaluations),
        "time a trial": lambda entry: duration(entry.seconds, entry.seconds_se),
        "Monte Carlo, same RMSE": lambda entry: _count(entry, "monte_carlo_evaluations"),
        "for 10 % error": lambda entry: _count(entry, "evaluations_for_10pct"),
        "Monte Carlo, 10 % error": lambda entry: count(entry.monte_carlo_for_10pct),
    }
    return _table([entry for entry in entries if entry.trials], columns)


def method_table(entries: Sequence[Entry]) -> Table:
    """How often each method got each verdict, and where it was the cheapest that passed."""
    verdicts = [verdict for verdict in VERDICTS if verdict in verdict_counts(entries)]
    winners = []
    for rivals in by_case(entries).values():
        sound = [e for e in rivals if e.verdict == "pass" and e.evaluations_for_10pct > 0]
        if sound:
            winners.append(min(sound, key=lambda entry: entry.evaluations_for_10pct).method)
    rows = []
    for method, group in by_method(entries).items():
        counts = verdict_counts(group)
        tags = [Cell(count(counts[v]), tone=v) if v in counts else "" for v in verdicts]
        rows.append(Row([shorten(method, LONGEST_NAME), *tags, count(winners.count(method))]))
    return Table(["method", *verdicts, "cases where it is the cheapest pass"], rows)


def trouble_table(entries: Sequence[Entry]) -> Table:
    """The cells in which trials failed or warned, with the first of each."""
    rows = [
        Row(
            [
                shorten(f"{entry.case} · {entry.name}", 2 * LONGEST_NAME),
                count(entry.trials),
                Cell(count(entry.failed), tone="fail" if entry.failed else ""),
                count(entry.warned),
                count(entry.withheld),
                entry.sample.first_failure or entry.sample.first_warning,
            ]
        )
        for entry in entries
    ]
    headers = ["cell", "trials", "failed", "warned", "gave no number", "first"]
    return Table(headers, rows, words=(0, 5))


def skipped_table(entries: Sequence[Entry]) -> Table:
    rows = [
        Row(
            [
                shorten(method, LONGEST_NAME),
                shorten(", ".join(by_case(alike)), LONGEST_SENTENCE),
                shorten(reason, LONGEST_SENTENCE),
            ]
        )
        for method, group in by_method(entries).items()
        for reason, alike in grouped(group, lambda entry: entry.reason).items()
    ]
    return Table(["method", "cases", "reason"], rows, words=(0, 1, 2))


def case_table(entries: Sequence[Entry]) -> Table:
    rows = []
    for case, (entry, *_) in by_case(entries).items():
        description, source, dim = (entry.cell.get(key) for key in ("description", "source", "dim"))
        error = f"± {number(entry.reference_se, 2)}" if entry.reference_se > 0 else ""
        cells: list[Cell | str] = [
            shorten(case, LONGEST_NAME),
            count(dim) if isinstance(dim, int | float) else UNDEFINED,
            Cell(number(entry.reference, 6) if entry.has_reference else "none", error),
            *(
                shorten(text, LONGEST_SENTENCE) if isinstance(text, str) else ""
                for text in (description, source)
            ),
        ]
        rows.append(Row(cells))
    headers = ["case", "variables", "reference", "description", "source of the reference"]
    return Table(headers, rows, words=(0, 3, 4))
