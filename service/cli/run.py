"""`kfengine run` and `kfengine fit`."""

import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import typer

import kfengine
from kfengine.tabular import (
    STATUSES,
    Choices,
    Estimates,
    Readings,
    as_csv,
    filter_here,
    filter_there,
    modelling,
    name_of,
    read_readings,
    read_table,
    read_text,
    session_id,
)

from .. import extras
from .files import read_spec, reporting_errors, spec_text, writing
from .progress import Progress, say


def _column(help: str, metavar: str = "COL") -> Any:
    return typer.Option(help=help, metavar=metavar, rich_help_panel="Columns")


def _form(help: str) -> Any:
    return typer.Option(help=help, rich_help_panel="Where the file is ambiguous")


File = Annotated[Path, typer.Argument(help="CSV, TSV or JSON Lines; - for standard input.", allow_dash=True)]
SpecFile = Annotated[
    Path | None, typer.Option(help="A spec to use. Without one, a model is chosen and fitted.")
]
Time = Annotated[str | None, _column("The times.")]
Values = Annotated[str | None, _column("The readings' components.", "COL,…")]
By = Annotated[str | None, _column("Filter apart the rows that differ in this column.")]
Sensor = Annotated[str | None, _column("The name of each row's sensor.")]
Std = Annotated[str | None, _column("Each reading's own standard deviation.")]
TimeUnit = Annotated[Literal["s", "ms", "us", "ns"] | None, _form("The unit of numeric times.")]
DateOrder = Annotated[Literal["dmy", "mdy", "ymd"] | None, _form("The order in dates such as 01/02/2026.")]
Decimal = Annotated[Literal["comma", "point"] | None, _form("The decimal mark in numbers such as 1,234.")]
Encoding = Annotated[str | None, _form("Such as cp1252, for a file that is not Unicode.")]
_MARKS = {"comma": ",", "point": ".", None: None}
_SHOWN_FAULTS = 10


def _read(
    file: Path, spec_file: Path | None, choices: Choices, encoding: str | None
) -> tuple[dict[str, Any] | None, Readings]:
    if str(file) == str(spec_file) == "-":
        raise kfengine.InvalidError(
            "Standard input cannot hold both the readings and the spec. Put one in a file."
        )
    spec = None if spec_file is None else read_spec(spec_file)
    if spec is not None and spec.time_unit != "s":
        choices = replace(choices, time_unit=choices.time_unit or spec.time_unit)
    table = read_table(read_text(file, say, encoding), say)
    readings = read_readings(table, choices, spec, say)
    _check_usable(readings, readings.faults)
    if spec is not None:
        kfengine.Filter(spec)
        if readings.unit not in (None, spec.time_unit) and isinstance(
            spec.initial and spec.initial.time, int | float
        ):
            say(f"The file's times are in {readings.unit}, but initial.time is read in {spec.time_unit}.")
    return None if spec is None else spec.to_json(), readings


def _report(readings: Readings, faults: dict[int, str]) -> None:
    for row in sorted(faults, key=lambda row: readings.lines[row])[:_SHOWN_FAULTS]:
        say(f"Line {readings.lines[row]} is refused: {faults[row]}.")
    if len(faults) > _SHOWN_FAULTS:
        say(f"So are {len(faults) - _SHOWN_FAULTS:,} more.")


def _choose(readings: Readings, may_tune: bool) -> dict[str, Any]:
    progress = Progress("Fitting columns", len(readings.names), large=8)
    return modelling.choose(readings, say, progress.advance, may_tune)


def _check_usable(readings: Readings, faults: dict[int, str]) -> None:
    if len(faults) == len(readings.times):
        _report(readings, faults)
        raise kfengine.InvalidError("No row can be used.")


def _filter(
    spec: dict[str, Any], readings: Readings, smooth: bool, url: str | None, key: str | None, base: str
) -> Estimates:
    progress = Progress("Sending" if url else "Filtering", len(readings.times) - len(readings.faults))
    if url is None:
        return filter_here(spec, readings, smooth, progress.advance)
    from kfengine.client import Client

    with Client(url, key, patience=15) as client:
        estimates = filter_there(spec, readings, smooth, progress.advance, client, base)
    say(f"Stored at {url} as {session_id(base, None)}" + (f".<{readings.by}>" if readings.by else "") + ".")
    return estimates


def run(
    file: File,
    spec: SpecFile = None,
    time: Time = None,
    values: Values = None,
    by: By = None,
    sensor: Sensor = None,
    std: Std = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later readings too.")] = False,
    out: Annotated[Path | None, typer.Option(help="Write the CSV here, not to standard output.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw a picture: .png, .svg or .pdf.")] = None,
    url: Annotated[str | None, typer.Option(help="Filter and store on this server.")] = None,
    session: Annotated[
        str | None, typer.Option(help="The session's id there; by default the file's name.")
    ] = None,
    key: Annotated[str | None, typer.Option(envvar="KFENGINE_KEY", help="The server's key.")] = None,
    time_unit: TimeUnit = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
) -> None:
    """Filter a file of readings, and write the estimates as CSV."""
    with reporting_errors():
        out = None if str(out) == "-" else out
        if out is not None and plot is not None and out.resolve() == plot.resolve():
            raise kfengine.InvalidError("--out and --plot name the same file. Give each its own.")
        for target in (out, plot):
            if (
                target is not None
                and target.exists()
                and any(s and s.exists() and target.samefile(s) for s in (file, spec))
            ):
                raise kfengine.InvalidError(
                    f"{target} is an input, and would be overwritten. Choose another name."
                )
        if plot is not None:
            extras.require("matplotlib", "plot", "--plot")
            from kfengine.tabular.plot import check_name, draw

            check_name(plot)
        choices = Choices(time, values, by, sensor, std, time_unit, date_order, _MARKS[decimal])
        document, readings = _read(file, spec, choices, encoding)
        if document is None:
            document = _choose(readings, may_tune=True)
            say(f"To use this spec again, save it and give --spec:\n{spec_text(document)}")
        estimates = _filter(
            document, readings, smooth, url, key, session or ("input" if str(file) == "-" else file.stem)
        )
        _check_usable(readings, estimates.faults)
        _report(readings, estimates.faults)
        if estimates.forgotten:
            say(f"{estimates.forgotten:,} rows have no estimate, since the spec's keep has dropped them.")
        counts = Counter(
            {
                STATUSES[code]: count
                for code, count in enumerate(np.bincount(estimates.statuses).tolist())
                if count
            }
        )
        say(
            f"{len(readings.times):,} rows: "
            + ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
            + "."
        )
        pieces = (piece.encode() for piece in as_csv(readings, estimates))
        if out is None:
            sys.stdout.buffer.writelines(pieces)
        else:
            with writing(out) as draft, draft.open("wb") as output:
                output.writelines(pieces)
        if plot is not None:
            with writing(plot) as draft:
                draw(draft, Path(name_of(file)).name + ", smoothed" * smooth, document, readings, estimates)


def fit(
    file: File,
    spec: SpecFile = None,
    time: Time = None,
    values: Values = None,
    by: By = None,
    sensor: Sensor = None,
    std: Std = None,
    time_unit: TimeUnit = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
) -> None:
    """Print a spec whose noise levels are fitted to a file of readings."""
    with reporting_errors():
        choices = Choices(time, values, by, sensor, std, time_unit, date_order, _MARKS[decimal])
        document, readings = _read(file, spec, choices, encoding)
        given, document = document, document or _choose(readings, may_tune=False)
        faults = readings.faults | modelling.refusals(document, readings)
        _check_usable(readings, faults)
        _report(readings, faults)
        if given is not None:
            result = modelling.fitted(document, readings)
            for note in [
                *result.warnings,
                f"Log-likelihood {result.log_likelihood:.6g}{'' if result.converged else ', not converged'}.",
            ]:
                say(note)
            document = result.spec
        sys.stdout.buffer.write(spec_text(document).encode() + b"\n")
