"""The page itself, which draws a finished sort from the data inside it, and a live one from its server's."""

from importlib.resources import files
from typing import Any

from ..packing import as_json

SCRIPTS = (
    *("plot.js", "renewal.js", "address.js", "filter.js", "table.js", "map.js", "unit.js", "stimuli.js"),
    *("overview.js", "omissions.js", "agreement.js", "alarm.js", "activity.js", "live.js", "main.js"),
)


def page_of(contents: dict[str, Any] | None) -> str:
    """Without ``contents``, the page asks its server for them."""
    style, frame, *scripts = (
        files(__package__).joinpath(name).read_text(encoding="utf-8") for name in ("page.css", "page.html", *SCRIPTS)
    )
    frame = frame.replace("/* style */", style).replace("/* scripts */", "\n".join(scripts))
    return frame.replace("/* contents */", as_json(contents))
