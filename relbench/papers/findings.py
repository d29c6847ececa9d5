"""What a reproduction yields: published, computed and exact values, side by side."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from matplotlib.figure import Figure

Value = float | str | None

# A correct value lies outside this many standard errors once in 2000 comparisons.
STANDARD_ERRORS = 3.5


@dataclass(frozen=True)
class Finding:
    """One number or statement of a paper.

    `agrees` says whether the published value holds, and is False for a misprint. `verified` says
    whether our own value matches the exact one, so False is a defect of relbench. Either is None
    where there is nothing to compare. `standard_error` belongs to `computed`.
    """

    item: str
    published: Value
    computed: Value
    exact: Value = None
    agrees: bool | None = None
    note: str = ""
    verified: bool | None = None
    standard_error: float = 0.0

    @property
    def outcome(self) -> str:
        """One word for both checks: wrong, differs, agrees, verified or shown."""
        if self.verified is not None and not self.verified:
            return "wrong"
        if self.agrees is not None:
            return "agrees" if self.agrees else "differs"
        return "verified" if self.verified else "shown"


@dataclass(frozen=True)
class Part:
    """One figure, table or example of a paper, titled as the paper numbers it.

    `text` says what was computed, and how. `figures` are ours, by caption.
    """

    title: str
    findings: Sequence[Finding]
    text: str = ""
    figures: Mapping[str, Figure] = field(default_factory=dict)


@dataclass(frozen=True)
class Reproduction:
    """What a paper's module returns from `reproduce(seed)`. `title` is short: it heads a section.

    `left_out` names what was not recomputed, and why.
    """

    title: str
    citation: str
    parts: Sequence[Part]
    left_out: str = ""

    @property
    def findings(self) -> list[Finding]:
        return [finding for part in self.parts for finding in part.findings]


def compared(
    item: str,
    published: str | None,
    computed: float,
    exact: float | None = None,
    *,
    standard_error: float = 0.0,
    published_error: float = 0.0,
    tolerance: float = 1e-6,
    note: str = "",
) -> Finding:
    """A finding whose agreement is worked out from the numbers.

    `published` is the number as printed, such as "5.72e-4" or "1,442,695,000": its last digit
    tells how far rounding may have moved it. It is held against `exact` if there is one, and
    otherwise against `computed`. `standard_error` and `published_error` are the sampling errors
    of our value and of the paper's; `tolerance` is the relative numerical error allowed to ours.
    """
    ours = tolerance * abs(computed) if math.isfinite(computed) else 0.0
    verified = agrees = None
    if exact is not None:
        verified = bool(abs(computed - exact) <= ours + STANDARD_ERRORS * standard_error)
    if published is not None:
        printed = Decimal(published.replace(",", ""))
        rounding = 0.5000001 * 10.0 ** int(printed.as_tuple().exponent)
        if exact is None:
            best = computed
            room = ours + STANDARD_ERRORS * math.hypot(standard_error, published_error)
        else:
            best, room = exact, STANDARD_ERRORS * published_error
        agrees = bool(abs(float(printed) - best) <= rounding + room)
    return Finding(item, published, computed, exact, agrees, note, verified, standard_error)
