"""The live page of ``watch --http``. It asks ``api/overview`` and ``api/stream`` for all that it shows."""

from functools import cache

from streamhawk.views.page import frame


@cache
def page() -> str:
    return frame(
        "Live streams", "dashboard.js", "<noscript>This page needs JavaScript. /models has the data.</noscript>"
    )
