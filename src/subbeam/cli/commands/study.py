"""`subbeam study`: a Monte Carlo sweep from a TOML file."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subbeam.cli.output import note, progress_bar
from subbeam.core.errors import InputError, printable
from subbeam.reports.writers import spreadsheet_text

if TYPE_CHECKING:
    from subbeam.studies.plan import StudyCase
    from subbeam.studies.runner import StudyRun

Rows = list[dict[str, Any]]
JOURNAL_NAME = "progress.jsonl"
_FIGURES = (
    *("trials", "right_count", "right_count_low", "right_count_high", "theory_right_count"),
    *("too_many", "too_many_low", "too_many_high", "too_few"),
    *("error_bw", "error_bw_low", "error_bw_high", "bound_bw", "bias_bw"),
)


def _text(value: Any, digits: int) -> str:
    return "" if value is None else f"{value:.{digits}g}" if isinstance(value, float) else printable(value)


def _columns(cases: list["StudyCase"], rows: Rows, figures: tuple[str, ...]) -> list[str]:
    swept = [name for case in cases for name in case.points[0].swept]
    published = [name for row in rows for name in row if name.startswith("published_")]
    return list(dict.fromkeys([*swept, *figures, *published]))


def _save_csv(path: Path, cases: list["StudyCase"], rows: Rows) -> None:
    from subbeam.storage.files import replacing

    def cell(value: Any) -> str:
        return spreadsheet_text(value) if isinstance(value, str) else _text(value, 8)

    columns, text = ["case", *_columns(cases, rows, _FIGURES)], io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *([cell(row.get(c)) for c in columns] for row in rows)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _show(case: "StudyCase", rows: Rows) -> None:
    from subbeam.studies.results import crossing, curves, x_key

    shown = tuple(name for name in _FIGURES if not name.endswith(("_low", "_high", "_few")))
    columns = [name for name in _columns([case], rows, shown) if any(name in row for row in rows)]
    table = [columns, *([_text(row.get(name), 3 if name in shown else 6) for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    click.echo(printable(f"{case.name}: {case.title}" if case.title else case.name))
    click.echo("\n".join("  ".join(map(str.rjust, line, widths)) for line in table))
    if case.goal is not None and (along := x_key(case)):
        for label, curve in curves(case, rows).items():
            found = crossing(curve, along, case.goal)
            where = "nowhere in the sweep" if found is None else f"at {along} = {found:.3g}"
            click.echo(printable(f"The right count passes {case.goal:g} {where}{' for ' * bool(label)}{label}"))
    click.echo()


def _run(cases: list["StudyCase"], folder: Path, restart: bool, **where: Any) -> "StudyRun":
    from subbeam.storage.files import cannot_write
    from subbeam.studies.runner import StudyRun

    journal = folder / JOURNAL_NAME
    try:
        if (folder / "results.csv").exists() and not journal.exists():
            raise InputError(f"{folder} holds a results.csv that is not from a study. Give another --output.")
        folder.mkdir(parents=True, exist_ok=True)
        journal.open("w" if restart else "a").close()
        run = StudyRun([point for case in cases for point in case.points], journal)
        if run.trials_done:
            note(f"Resuming from {journal}: {run.trials_done:,} trials are done, and {run.trials_left:,} are left.")
        with progress_bar("Trials", run.trials_left) as advance:
            run.finish(advance, **where)
    except OSError as error:
        raise cannot_write(journal, error) from None
    except KeyboardInterrupt:
        note("Interrupted. The same command resumes the study.")
        raise SystemExit(130) from None
    return run


@click.command("study")
@click.argument("study", metavar="NAME-or-FILE")
@click.option("-o", "--output", metavar="DIR", help="For the CSV, plots and progress. Default: <study>-results.")
@click.option("--trials", type=click.IntRange(1, 10**8), help="Dwells at each point, in place of what the file says.")
@click.option("--workers", type=click.IntRange(1, 1024), help="Processes on this machine. Default: one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@click.option("--restart", is_flag=True, help="Forget the trials that an earlier run has done.")
@click.option("--check", is_flag=True, help="Check the file, count its trials and stop.")
def command(study: str, output: str | None, trials: int | None, restart: bool, check: bool, **where: Any) -> None:
    """Measure performance over a sweep, by simulation. Shipped studies: right-count, published and predictions."""
    from subbeam.storage.files import cannot_write
    from subbeam.studies.plots import save_plots
    from subbeam.studies.results import result_row
    from subbeam.studies.study_file import load_study

    if where["workers"] and where["scheduler"]:
        raise InputError("--workers is for this machine, and --scheduler for a cluster. Give one of them.")
    cases = load_study(study, trials)
    if check:
        points = [point for case in cases for point in case.points]
        click.echo(f"{len(points):,} points, {sum(point.trials for point in points):,} trials")
        return
    folder = Path(output or f"{Path(study).stem}-results").expanduser()
    run = _run(cases, folder, restart, **where)
    rows = [[{"case": case.name, **result_row(p, run.tallies(p))} for p in case.points] for case in cases]
    _save_csv(folder / "results.csv", cases, [row for case_rows in rows for row in case_rows])
    for case, case_rows in zip(cases, rows, strict=True):
        _show(case, case_rows)
    try:
        for case, case_rows in zip(cases, rows, strict=True):
            save_plots(case, case_rows, folder)
    except InputError as missing_extra:
        note(f"No plots. {missing_extra} Then run the same command: the trials are kept.")
    except OSError as error:
        raise cannot_write(folder, error) from None
    click.echo(printable(f"The results are in {folder}."), err=True)
