"""The pages themselves, which draw the data inside them. The report draws a live sort from its server's."""

from importlib.resources import files
from typing import Any

from ..packing import as_json

SCRIPTS = (
    *("plot.js", "renewal.js", "address.js", "filter.js", "table.js", "map.js", "shapes.js", "unit.js"),
    *("stimuli.js", "overview.js", "omissions.js", "agreement.js", "alarm.js", "activity.js", "live.js", "main.js"),
)


def page_of(contents: dict[str, Any] | None) -> str:
    """Without ``contents``, the page asks its server for them."""
    return assembled("page.html", ("page.css",), SCRIPTS, contents)


def assembled(frame: str, styles: tuple[str, ...], scripts: tuple[str, ...], contents: dict[str, Any] | None) -> str:
    """One page, from files of this folder. The contents go in last, so that nothing in them is replaced."""
    page = _joined(frame).replace("/* style */", _joined(*styles)).replace("/* scripts */", _joined(*scripts))
    return page.replace("/* contents */", as_json(contents))


def _joined(*names: str) -> str:
    return "\n".join(files(__package__).joinpath(name).read_text(encoding="utf-8") for name in names)
