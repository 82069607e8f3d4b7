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
    from streamhawk.analysis.pixels.check import Health
    from streamhawk.formats.source import Description
    from streamhawk.views.results import Results

log = logging.getLogger("streamhawk")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a table, log, JSON, workbook, array or camera file, or - for standard input")
    add("--json", action="store_true", help="write one JSON record for each model and each faulty pixel")
    add("--certificates", action="store_true", help="put in each record the proof that its kernel is non-negative")
    add("--report", type=Path, metavar="OUT.html", help="also write a self-contained page with plots")
    input_flags.add_input_flags(parser)
    flags.add_identifier_flags(parser)


def run(args: argparse.Namespace) -> None:
    reading, options = input_flags.read_options(args), flags.identifier_options(args)
    if args.certificates and not args.json:
        raise InputError("--certificates adds to the records of --json: give both")
    if args.report is not None:
        _check_report_path(args.report, Path(args.file))

    from streamhawk.api.files import write_atomically
    from streamhawk.formats.read import open_events
    from streamhawk.live.pixels import PixelWatch, check_source
    from streamhawk.live.recording import fit_source
    from streamhawk.views import terminal

    source, results, health = open_events(args.file, reading), None, None
    with terminal.progress_bar() as progress:
        if reading.wants_models:
            explain_slow_start()
            watch, with_rates = PixelWatch(), args.report is not None
            results = fit_source(source, options, with_rates=with_rates, progress=progress, on_chunk=watch.update)
            health = watch.finish(source) if reading.pixels else None
        else:
            health = check_source(source, progress)
    try:
        if args.json:
            _write_records(source.description, results, health, args.certificates)
        else:
            _show(source.description, results, health)
    finally:
        # The page is still wanted if the reader of standard output has left, as `| head` does.
        if args.report is not None:
            write_atomically(args.report, _page(source.description, results, health).encode())
            log.info("wrote %s", args.report)


def _check_report_path(report: Path, source: Path) -> None:
    """Refuse before the work, not after it."""
    if report.exists() and not report.is_file():
        raise InputError(f"--report {report} is not a regular file: name one, such as report.html")
    if report.exists() and source.exists() and report.samefile(source):
        raise InputError(f"--report {report} would overwrite the input: name another file")
    if not (report.parent.is_dir() and os.access(report.parent, os.W_OK)):
        raise InputError(f"--report {report}: {report.parent} is not a folder that can be written to")


def _show(description: "Description", results: "Results | None", health: "Health | None") -> None:
    from streamhawk.views import pixel_report, terminal

    if results is not None:
        terminal.show(terminal.fit_summary(results))
    elif health is not None:
        terminal.show(*pixel_report.recording_summary(description, health))
    if health is not None:
        terminal.show(*pixel_report.pixel_summary(health))


def _page(description: "Description", results: "Results | None", health: "Health | None") -> str:
    from streamhawk.views.pixel_report import page_data, pixel_report
    from streamhawk.views.report import report

    if results is not None:
        return report(results, page_data(health) if health else None)
    assert health is not None
    return pixel_report(description, health)


def _write_records(
    description: "Description", results: "Results | None", health: "Health | None", certificates: bool
) -> None:
    from streamhawk.views.pixel_report import about_recording
    from streamhawk.views.pixels import about_pixels, pixel_record

    if results is not None:
        _write_models(results, certificates)
    if health is not None:
        for line in [*(about_recording(description, health) if results is None else ()), *about_pixels(health)]:
            log.info("%s: %s", description.name, line)
        for fault in health.faults:
            print(json.dumps(pixel_record(fault)))


def _write_models(results: "Results", certificates: bool) -> None:
    from streamhawk.api.records import model_record

    log.info("%s: %s events; %s", results.description.name, f"{results.n_events:,}", results.reading())
    for note in results.notes():
        log.info("%s", note)
    for stream in results.streams:
        if stream.model is None:
            log.warning("no model for key %.80r: %s", stream.key, stream.problem)
        else:
            print(
                json.dumps(
                    {
                        **model_record(stream.model, stream.key, certificates),
                        "fit": stream.fit_record,
                        "status": stream.status,
                    }
                )
            )
