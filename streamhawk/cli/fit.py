"""``streamhawk fit``."""

import argparse
import json
import logging
import os
from pathlib import Path
from typing import TYPE_CHECKING

from streamhawk.cli import explain_slow_start, flags, input_flags
from streamhawk.errors import InputError

if TYPE_CHECKING:
    from streamhawk.views.results import Results

log = logging.getLogger("streamhawk")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a table, log, JSON, workbook, array or camera file, or - for standard input")
    add("--json", action="store_true", help="write one JSON record for each model")
    add("--report", type=Path, metavar="OUT.html", help="also write a self-contained page with plots")
    input_flags.add_input_flags(parser)
    flags.add_identifier_flags(parser)


def run(args: argparse.Namespace) -> None:
    reading, options = input_flags.read_options(args), flags.identifier_options(args)
    if args.report is not None:
        _check_report_path(args.report, Path(args.file))

    from streamhawk.api.files import write_atomically
    from streamhawk.formats.read import open_events
    from streamhawk.live.recording import fit_source
    from streamhawk.views import terminal

    source = open_events(args.file, reading)
    explain_slow_start()
    with terminal.progress_bar() as progress:
        results = fit_source(source, options, with_rates=args.report is not None, progress=progress)
    try:
        if args.json:
            _write_records(results)
        else:
            terminal.show(terminal.fit_summary(results))
    finally:
        # The page is still wanted if the reader of standard output has left, as `| head` does.
        if args.report is not None:
            from streamhawk.views.report import report

            write_atomically(args.report, report(results).encode())
            log.info("wrote %s", args.report)


def _check_report_path(report: Path, source: Path) -> None:
    """Refuse before the work, not after it."""
    if report.exists() and not report.is_file():
        raise InputError(f"--report {report} is not a regular file: name one, such as report.html")
    if report.exists() and source.exists() and report.samefile(source):
        raise InputError(f"--report {report} would overwrite the input: name another file")
    if not (report.parent.is_dir() and os.access(report.parent, os.W_OK)):
        raise InputError(f"--report {report}: {report.parent} is not a folder that can be written to")


def _write_records(results: "Results") -> None:
    from streamhawk.api.records import model_record

    log.info("%s: %s events; %s", results.description.name, f"{results.n_events:,}", results.reading())
    for note in results.notes():
        log.info("%s", note)
    for stream in results.streams:
        if stream.model is None:
            log.warning("no model for key %.80r: %s", stream.key, stream.problem)
        else:
            print(json.dumps({**model_record(stream.model, stream.key), "fit": stream.fit_record}))
