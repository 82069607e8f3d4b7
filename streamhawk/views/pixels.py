"""The health of a camera's pixels as records, sentences and a picture."""

import struct
import zlib
from collections import Counter
from typing import Any

import numpy as np

from streamhawk.analysis.pixels.check import Fault, Health
from streamhawk.views.text import counted

# A page lists and rings at most so many faults. The picture colours all.
_MOST_LISTED = 1000
# The picture's palette: greys, and then the faults in colours of Okabe and Ito that colour-blind readers tell apart.
_GREYS = 253
_COLOURS = {"hot": (213, 94, 0), "dead": (86, 180, 233), "flicker": (240, 228, 66)}
_ADJECTIVES = {"hot": "hot", "dead": "dead", "flicker": "flickering"}


def pixel_record(fault: Fault) -> dict[str, Any]:
    """The record that docs/formats.md describes."""
    record = {"type": "pixel", "x": fault.x, "y": fault.y, "fault": fault.kind, "rate": float(f"{fault.rate:.4g}")}
    return record | ({} if fault.frequency is None else {"frequency": float(f"{fault.frequency:.4g}")})


def about_pixels(health: Health) -> list[str]:
    """Say what was found, and what could not be judged."""
    kinds: Counter[str] = Counter(fault.kind for fault in health.faults)
    found = ", ".join(f"{kinds[kind]:,} {word}" for kind, word in _ADJECTIVES.items())
    masked = f", not counting {health.n_masked:,} masked" * (health.n_masked > 0)
    sentences = [f"Of {counted(health.events.size - health.n_masked, 'pixel')}{masked}: {found}."]
    if health.n_undecided:
        sentences.append(
            f"{counted(health.n_undecided, 'other pixel')} never fired, but the recording is too short to call them "
            "dead: their neighbours fired too little. Record for longer, with motion across the whole view."
        )
    return sentences


def pixel_data(health: Health) -> dict[str, Any]:
    """What pixels.js shows, but for the picture."""
    height, width = health.events.shape
    return {
        "area": [*health.origin, width, height],
        "sentences": about_pixels(health),
        "n_faults": len(health.faults),
        "faults": [pixel_record(fault) for fault in worst_first(health)[:_MOST_LISTED]],
        "colours": {kind: f"rgb{colour}" for kind, colour in _COLOURS.items()},
    }


def worst_first(health: Health) -> list[Fault]:
    return sorted(health.faults, key=lambda fault: -fault.rate)


def pixel_map(health: Health) -> bytes:
    """A PNG with a point for each pixel: the logarithm of its count in grey, or its fault in colour."""
    shades = np.log1p(health.events, dtype=np.float32)
    # The brightest of the healthy pixels is white, however hot the others are.
    rows, columns = ([getattr(fault, axis) for fault in health.faults] for axis in "yx")
    faulty = np.array(rows, np.intp) - health.origin[1], np.array(columns, np.intp) - health.origin[0]
    shades[faulty] = 0
    image = (shades * ((_GREYS - 1) / (shades.max() or 1))).round().astype(np.uint8)
    image[faulty] = [_GREYS + list(_COLOURS).index(fault.kind) for fault in health.faults]
    greys = np.linspace(0, 255, _GREYS).round().astype(np.uint8).repeat(3).tobytes()
    parts = {
        b"IHDR": struct.pack(">2I5B", *image.shape[::-1], 8, 3, 0, 0, 0),  # 8 bits into a palette
        b"PLTE": greys + b"".join(map(bytes, _COLOURS.values())),
        b"IDAT": zlib.compress(np.pad(image, ((0, 0), (1, 0))).tobytes(), 3),  # a row starts with its filter: none
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))
        for name, data in parts.items()
    )
