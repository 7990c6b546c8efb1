"""Writes the report: one HTML file that needs no network."""

from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from tqdm.auto import tqdm

from .._version import __version__
from ..storage.container import atomic_write
from ..storage.folder import OUTPUT_FOLDER
from ..stream.progress import DELAY_S as PROGRESS_DELAY_S
from ..stream.unexplained import LARGE
from . import figures, omissions
from .summary import summarise


def write_report(folder: Path, path: Path, title: str) -> None:
    summary = summarise(folder.parent if folder.name == OUTPUT_FOLDER else folder)
    indices = tqdm(range(len(summary.units)), "report", delay=PROGRESS_DELAY_S, disable=None, leave=False)
    pages = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    page = pages.get_template("report.html.jinja").render(
        title=title,
        version=__version__,
        summary=summary,
        left_out_s=float((summary.result.gaps["stop"] - summary.result.gaps["start"]).sum())
        / summary.result.sampling_frequency,
        overview=figures.overview(summary),
        drift=figures.drift(summary),
        large=LARGE,
        drawing=(omissions.WIDTH, omissions.HEIGHT),
        history=figures.history(summary),
        atoms=figures.atoms(summary),
        panels=[figures.unit_panel(summary, index) for index in indices],
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
