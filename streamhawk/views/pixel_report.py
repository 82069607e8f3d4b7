"""What ``fit --pixels`` shows on a terminal and in a page."""

import json
from base64 import b64encode
from html import escape
from pathlib import PurePath
from typing import Any

from rich.console import RenderableType
from rich.text import Text

from streamhawk.analysis.pixels.check import Health
from streamhawk.formats.source import Description
from streamhawk.views.listing import Listing
from streamhawk.views.page import frame
from streamhawk.views.pixels import about_pixels, pixel_data, pixel_map, worst_first
from streamhawk.views.text import counted, number, one_line, span

_MOST_ROWS = 10  # of each kind


def about_recording(description: Description, health: Health) -> list[str]:
    """Its extent, how it was read, and what was assumed or left out."""
    extent = f"{counted(health.n_events, 'event')} over {span(health.seconds, True)}"
    notes = [*description.notes, *(f"Skipped: {why}" for why in description.skipped_examples)]
    return [one_line(line) for line in (extent, description.summary(), *notes)]


def recording_summary(description: Description, health: Health) -> list[RenderableType]:
    extent, *notes = about_recording(description, health)
    return [Text.assemble((one_line(description.name), "bold"), f": {extent}"), *(Text(line, "dim") for line in notes)]


def pixel_summary(health: Health) -> list[RenderableType]:
    parts: list[RenderableType] = [Text(), *map(Text, about_pixels(health))]
    table, faults, n_shown = Listing("fault", ["x", "y", "events/s", "frequency"]), worst_first(health), 0
    for kind in ("hot", "flicker", "dead"):
        for fault in [fault for fault in faults if fault.kind == kind][:_MOST_ROWS]:
            frequency = [f"{number(fault.frequency)} Hz"] if fault.frequency else []
            table.add(kind, str(fault.x), str(fault.y), number(fault.rate), *frequency)
            n_shown += 1
    if faults:
        more = f"And {len(faults) - n_shown:,} more. " * (len(faults) > n_shown)
        parts += [Text(), table, Text(f"{more}--json lists all, as a file for --mask.", "dim")]
    return parts


def page_data(health: Health) -> dict[str, Any]:
    return pixel_data(health) | {"image": f"data:image/png;base64,{b64encode(pixel_map(health)).decode()}"}


def pixel_report(description: Description, health: Health) -> str:
    """The whole page, where there are no models."""
    lines = about_recording(description, health)
    # With no "<" left in it, no name can end the element or open a comment.
    text = json.dumps({"lines": lines, "pixels": page_data(health)}).replace("<", "\\u003c")
    paragraphs = "".join(f"<p>{escape(line)}</p>" for line in (*about_pixels(health), "The map needs JavaScript."))
    body = f'<noscript>{paragraphs}</noscript>\n<script id="data" type="application/json">{text}</script>'
    return frame(one_line(PurePath(description.name).name), "pixel_report.js", body)
