"""The one family of errors that bad input raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class RelbenchError(Exception):
    """Base of every error that relbench raises on purpose. Its text is meant for the user."""


class InputError(RelbenchError, ValueError):
    """An argument, name, formula or file cannot be used."""


class ModelError(RelbenchError):
    """A user's code raised an exception, or a limit state returned NaN or the wrong shape."""


class NotApplicableError(RelbenchError):
    """A method cannot be used on this problem; a study skips the cell and shows the reason."""


class StoreError(RelbenchError):
    """Stored results are damaged, too new, in use, or belong to another study."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not in `known`, suggesting the nearest one."""
    names = {str(each).casefold(): str(each) for each in known}
    text = str(name)[:80]
    nearest = get_close_matches(text.casefold(), names, n=1, cutoff=0.5)
    if nearest:
        return InputError(f"unknown {kind} {text!r}; did you mean {names[nearest[0]]!r}?")
    listed = ", ".join(list(names.values())[:12]) + (", ..." if len(names) > 12 else "")
    return InputError(
        f"unknown {kind} {text!r}; " + (f"known: {listed}" if names else "none exist")
    )
