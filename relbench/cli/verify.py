"""relbench verify: can this estimator be trusted?"""

from pathlib import Path
from typing import Annotated, Any

import typer

from relbench.cli.output import JsonFlag, print_json


def command(
    method: Annotated[
        str,
        typer.Argument(help="FILE.py:FUNCTION, MODULE:FUNCTION, a method's name, or a CSV file."),
    ],
    case: Annotated[
        list[str] | None, typer.Option(help="A case or case file, in place of the standard suite.")
    ] = None,
    n: Annotated[
        list[str] | None,
        typer.Option("-n", metavar="COUNT", help="Evaluations a trial.  [default: 10000]"),
    ] = None,
    trials: Annotated[
        str | None, typer.Option(metavar="COUNT", help="Trials a cell.  [default: 2000]")
    ] = None,
    seed: Annotated[str | None, typer.Option(help="By default 1.")] = None,
    quantity: Annotated[
        str, typer.Option(help="pf, buffered, superquantile:LEVEL, mean or variance.")
    ] = "pf",
    workers: Annotated[str | None, typer.Option(help="Processes; by default one a core.")] = None,
    timeout: Annotated[str | None, typer.Option(help="Seconds allowed to one trial.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write results and a report here.")] = None,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Recompute stored cells whose case or method changed.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Discard all stored results.")
    ] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit 1 unless the verdict is pass.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """Judge an estimator, or a CSV of estimates; exit 1 on a failing verdict."""
    from relbench.errors import InputError
    from relbench.report.terminal import print_summary
    from relbench.study import store
    from relbench.study.outside import is_estimates_file
    from relbench.study.verification import verify

    options: dict[str, Any] = {"seed": seed, "workers": workers, "timeout": timeout}
    options |= {
        "n": n or None,
        "trials": trials,
        "refresh": refresh or None,
        "overwrite": overwrite or None,
    }
    if not is_estimates_file(method):
        options |= {"out": out, "progress": True}
    elif out is not None and (out / store.FILE).exists():
        raise InputError(f"{out} holds another study's results and report; choose another folder")
    elif out is not None and (out / "summary.csv").resolve() == Path(method).resolve():
        raise InputError(f"the report would replace {method}; choose another folder")
    given = {name: value for name, value in options.items() if value is not None}
    verification = verify(method, case, quantity=quantity, **given)
    report = None
    if out is not None:
        from relbench.report.write import write_report

        report = write_report(verification.results, out)
    if json:
        cells = verification.summary.to_dict("records")
        print_json({"verdict": verification.verdict, "report": report, "cells": cells})
    else:
        print_summary(verification.results)
        print(f"Verdict: {verification.verdict}" + (f"\nReport: {report}" if report else ""))
    if not verification.ok or (strict and verification.verdict != "pass"):
        raise typer.Exit(1)
