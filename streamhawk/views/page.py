"""The frame of both pages: one file, with its style and scripts inside."""

from html import escape
from importlib.resources import files

_SHARED_SCRIPTS = (
    "format.js",
    "axes.js",
    "chart.js",
    "kernels.js",
    "tiles.js",
    "panels.js",
    "cycle.js",
    "factors.js",
    "pixels.js",
    "episodes.js",
)
POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "img-src data: 'self'; connect-src 'self'"
)


def _asset(name: str) -> str:
    return (files("streamhawk.views") / "assets" / name).read_text(encoding="utf-8")


def frame(title: str, script: str, body: str = "") -> str:
    """Return a whole page that runs the shared scripts and then ``script``. ``title`` is text, and ``body`` HTML."""
    scripts = "\n".join(map(_asset, (*_SHARED_SCRIPTS, script)))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<link rel="icon" href="data:,">
<title>{escape(title)} · streamhawk</title>
<style>
{_asset("page.css")}</style>
</head>
<body>
<header>
<p class="brand"><svg viewBox="0 0 28 16" aria-hidden="true">
<path d="M1 15h3V7c1 4 2 5 5 6V4c1 3 1 4 3 5V1c2 10 6 14 15 14"/></svg>streamhawk</p>
<h1>{escape(title)}</h1>
</header>
<main>
{body}
</main>
<script>
"use strict";
{scripts}</script>
</body>
</html>
"""
