"""relbench control: bands, step metrics and stability of uncertain SISO systems."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from relbench.cli.cdf import Folder, Points, Seed, Tails, announce, output_folder
from relbench.cli.output import JsonFlag, print_json, print_table

command = typer.Typer(
    help="Analyse a control system whose parameters are uncertain.", no_args_is_help=True
)

_SYSTEM = "A system file, or missile, two-mass-a to -f, two-mass-h, or random-N."
System = Annotated[str, typer.Argument(help=_SYSTEM)]
Levels = Annotated[
    list[float] | None,
    typer.Option(
        "--level", metavar="P", help="Probability left in each tail. Repeatable; by default 1e-5."
    ),
]
Corners = Annotated[bool, typer.Option("--corners", help="Draw the corner responses too.")]
Shape = Annotated[
    str,
    typer.Option(metavar="own|uniform|beta:A,B", help="The distribution of parameters in the box."),
]


def _grid_option(what: str) -> Any:
    return typer.Option(metavar="LIST", help=f"{what}: A,B,C or FIRST:LAST:COUNT.")


@command.callback()
def _plain_warnings(context: typer.Context) -> None:
    context.with_resource(warnings.catch_warnings())
    warnings.showwarning = lambda message, *_, **__: _warn(str(message))


@command.command()
def bode(
    system: System,
    frequencies: Annotated[str | None, _grid_option("In rad/s")] = None,
    level: Levels = None,
    corners: Corners = False,
    n: Points = "4096",
    tails: Tails = "sampling",
    seed: Seed = "1",
    out: Folder = None,
    json: JsonFlag = False,
) -> None:
    """Nominal, mean and confidence bands of magnitude and unwrapped phase."""
    from relbench.control import bode_bands, load_system

    loaded, levels = load_system(system), _levels(level)
    grid = _grid(frequencies, "--frequencies", logarithmic=True)
    folder = output_folder(out, json, [loaded.name])
    options: dict[str, Any] = {"level": levels[0], "n": n, "tails": tails, "seed": seed}
    bands = bode_bands(loaded, grid, progress=_progress, **options)
    _show_bands(bands, levels[1:], corners, json, folder, "bode")


@command.command()
def step(
    system: System,
    times: Annotated[str | None, _grid_option("In seconds")] = None,
    level: Levels = None,
    corners: Corners = False,
    n: Points = "4096",
    tails: Tails = "sampling",
    seed: Seed = "1",
    out: Folder = None,
    json: JsonFlag = False,
) -> None:
    """Nominal, mean and confidence bands of the unit step response."""
    from relbench.control import load_system, step_band

    loaded, levels, grid = load_system(system), _levels(level), _grid(times, "--times")
    folder = output_folder(out, json, [loaded.name])
    options: dict[str, Any] = {"level": levels[0], "n": n, "tails": tails, "seed": seed}
    band = step_band(loaded, grid, progress=_progress, **options)
    _show_bands([band], levels[1:], corners, json, folder, "step")


@command.command()
def metrics(
    system: System,
    scales: Annotated[str | None, _grid_option("Half-widths, 0.2 for 20 %")] = None,
    shape: Shape = "own",
    n: Annotated[str, typer.Option("-n", metavar="N", help="Points at each scale.")] = "2048",
    seed: Seed = "1",
    out: Folder = None,
    json: JsonFlag = False,
) -> None:
    """Mean and variance of rise time, peak and settling time as the parameter box grows."""
    from relbench.control import load_system, performance_metrics

    loaded, grid = load_system(system), _grid(scales, "--scales")
    folder = output_folder(out, json, [loaded.name])
    table = performance_metrics(loaded, grid, shape=shape, n=n, seed=seed, progress=_progress)
    rows = table.drop(columns="system")
    if json:
        shown = {"system": loaded.name, "shape": table.attrs["shape"]}
        print_json(shown | {"metrics": rows.to_dict("records")})
    else:
        columns = ["scale", "nominal", "mean", "mean_se", "variance", "variance_se", "defined"]
        for metric, part in rows.groupby("metric", sort=False):
            print(f"{metric.replace('_', ' ')}; distributions: {table.attrs['shape']}")
            print_table(columns, part[columns].itertuples(index=False))
            print()
    if table["unstable"].any():
        _warn(
            f"some systems are unstable at scale {table['scale'][table['unstable'] > 0].min():g}; "
            "they are left out, and those near them make the settling time's moments unbounded"
        )
    _write(folder, "metrics", table, lambda figures: figures.metrics_figure(table))


@command.command()
def margin(
    systems: Annotated[list[str], typer.Argument(metavar="SYSTEM...", help=_SYSTEM)],
    scaling: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Only uniform, most-probable, closest or gradient. By default all four boxes are "
            "found, and the uniform one grows.",
        ),
    ] = None,
    scales: Annotated[str | None, _grid_option("Sizes of the growing box, or none")] = None,
    shape: Shape = "own",
    method: Annotated[str, typer.Option(metavar="NAME", help="Estimator of P[unstable].")] = "auto",
    n: Annotated[str, typer.Option("-n", metavar="N", help="Evaluations at each scale.")] = "50000",
    seed: Seed = "1",
    out: Folder = None,
    json: JsonFlag = False,
) -> None:
    """The largest stable box of parameters, and the probability of instability beyond it."""
    import pandas as pd

    from relbench.cli.output import plain
    from relbench.control import load_system, stability_margin
    from relbench.control.boxes import box_shape
    from relbench.control.instability import COLUMNS, growth_table
    from relbench.control.margins import SCALINGS

    loaded, grows = (
        [load_system(each) for each in systems],
        str(scales).lower() != "none" or not scales,
    )
    grid = _grid(scales, "--scales") if grows else None
    folder = output_folder(out, json, [each.name for each in loaded])
    scalings = SCALINGS if scaling is None else [scaling]
    found = [[stability_margin(each, scaling=s, shape=shape) for s in scalings] for each in loaded]
    chosen = [boxes[0] for boxes in found]
    table = pd.DataFrame(columns=COLUMNS)
    if grows:
        table = growth_table(loaded, chosen, grid, shape, method, n, seed, _progress)
    curves = [table[table["system"] == each.name].drop(columns=COLUMNS[:2]) for each in loaded]
    shapes = [box_shape(each, shape).description for each in loaded]

    if json:
        results = [
            plain(boxes[0])
            | {"scalings": {box.scaling: box for box in boxes}, "shape": described}
            | {"instability": curve.to_dict("records")}
            for boxes, curve, described in zip(found, curves, shapes, strict=True)
        ]
        print_json(results[0] if len(results) == 1 else results)
    else:
        for boxes, curve, described in zip(found, curves, shapes, strict=True):
            _show_boxes(boxes)
            if len(curve):
                print(
                    f"\nP[unstable] as the {boxes[0].scaling} box grows; distributions: {described}"
                )
                rows = curve.assign(message=curve["message"].where(curve["status"] != "ok", ""))
                print_table(list(rows), rows.itertuples(index=False))
            print()
    if folder is not None:
        from relbench.report.csv import write_csv

        announce(write_csv(_box_table(found), folder / "margin.csv"))
    if len(table):
        percent = chosen[0].scaling == "uniform"
        _write(folder, "instability", table, lambda f: f.instability_figure(table, percent=percent))


def _grid(text: str | None, flag: str, *, logarithmic: bool = False) -> list[float] | None:
    import numpy as np

    from relbench.errors import InputError
    from relbench.model.counts import parse_count
    from relbench.model.documents import as_number
    from relbench.model.limits import check_limit

    def number(part: str) -> float:
        part = part.strip()
        return as_number(part.removesuffix("%"), flag) / (100 if part.endswith("%") else 1)

    if text is None:
        return None
    if ":" not in text:
        return [number(part) for part in text.split(",")]
    parts = text.split(":")
    if len(parts) != 3:
        raise InputError(f"{flag} takes A,B,C or FIRST:LAST:COUNT, not {text!r}")
    first, last, count = (
        number(parts[0]),
        number(parts[1]),
        parse_count(parts[2], f"{flag}'s count"),
    )
    check_limit(f"values of {flag}", count, 10_000)
    if logarithmic and min(first, last) <= 0:
        raise InputError(f"{flag} are spaced logarithmically, so both ends must be above 0")
    return (np.geomspace if logarithmic else np.linspace)(first, last, count).tolist()


def _levels(given: list[float] | None) -> list[float]:
    from relbench.analysis.hybrid import DEFAULT_LEVEL, checked_level

    return sorted({checked_level(level) for level in given or [DEFAULT_LEVEL]})


def _progress(done: int, total: int) -> None:
    if sys.stderr.isatty():
        print(f"\r{done} of {total}" if done < total else "\r\033[K", end="", file=sys.stderr)


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _write(folder: Path | None, stem: str, table: Any, draw: Callable[[Any], Any]) -> None:
    """`draw` gets the module of figures, which is slow to import and often not needed."""
    if folder is not None:
        from relbench.report import control_figures
        from relbench.report.csv import write_csv
        from relbench.report.style import save_figure

        csv = write_csv(table, folder / f"{stem}.csv")
        announce(csv, save_figure(draw(control_figures), folder / f"{stem}.svg"))


def _show_bands(
    bands: Any, levels: list[float], corners: bool, json: bool, folder: Path | None, stem: str
) -> None:
    import pandas as pd

    first, tables = bands[0], {band.quantity: band.table(levels) for band in bands}
    if json:
        shown = {"system": first.system, "level": first.level, "warning": first.warning}
        print_json(shown | {k: t.iloc[:, 1:].to_dict("records") for k, t in tables.items()})
    else:
        for quantity, table in tables.items():
            hidden = ["quantity", "message", *([] if corners else ["corner_min", "corner_max"])]
            rows = table.drop(columns=hidden)
            print(f"{quantity}; lower and upper each leave {first.level:g} outside")
            print_table(list(rows), rows.itertuples(index=False))
            print()
    whole = pd.concat(tables.values())
    doubted = whole[whole["status"] != "ok"]
    if first.warning:
        _warn(first.warning)
    for _, row in doubted.head(5).iterrows():
        _warn(f"{row['quantity']} at {row[first.axis]:.6g}: {row['message']}")
    if len(doubted) > 5:
        _warn(f"and {len(doubted) - 5} more; see the message column of the CSV or JSON")
    _write(folder, stem, whole, lambda f: f.band_figure(bands, levels, corners=corners))


def _show_boxes(boxes: list[Any]) -> None:
    """A column for each scaling."""
    names = next((list(box.half_widths) for box in boxes if box.half_widths), [])
    percent = [
        f"{100 * b.margin:.4f} %" if b.scaling == "uniform" and b.point else "" for b in boxes
    ]
    rows = [["margin", *(text or box.margin for text, box in zip(percent, boxes, strict=True))]]
    rows += [[f"{name} ±", *(box.half_widths.get(name, "-") for box in boxes)] for name in names]
    rows += [
        [f"unstable at {name}", *(box.point.get(name, "-") for box in boxes)] for name in names
    ]
    rows += [["crossing, rad/s", *(box.frequency for box in boxes)]]
    print_table([boxes[0].system, *(box.scaling for box in boxes)], rows)
    for box in boxes:
        if box.message:
            print(f"{box.scaling}: {box.message}")


def _box_table(found: list[list[Any]]) -> Any:
    import pandas as pd

    rows = [
        [b.system, b.scaling, b.margin, name, b.half_widths.get(name), b.point.get(name)]
        + [b.frequency, b.status, b.message]
        for boxes in found
        for b in boxes
        for name in b.half_widths or [""]
    ]
    columns = ["system", "scaling", "margin", "variable", "half_width", "unstable_value"]
    return pd.DataFrame(rows, columns=[*columns, "frequency", "status", "message"])
