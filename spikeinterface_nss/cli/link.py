"""``nss link``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options
from .terminal import console, say, table

#: The command counts the links of this probability or more.
SURE = 0.9


def link(
    folders: Annotated[
        list[Path],
        Argument(help="Sorter folders of one implant, in order of time. For a curated one, the Phy folder in it."),
    ],
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A folder for neurons.csv. The rows of one that is there keep their ids."),
    ] = None,
) -> None:
    """Give each neuron one id in recordings that were sorted apart, with a probability for each link.

    Run it again with more folders, or after correcting neurons.csv.

    Examples:
    nss link monday tuesday wednesday -o rat7
    nss link monday/phy tuesday/phy -o rat7
    """
    output = output or options.unused(None, "neurons")
    if output.exists() and not output.is_dir():
        raise FileExistsError(f"{output} is a file. Name a folder with -o.")
    from ..linking.implant import link_implant
    from ..linking.table import FILE_NAME, write_table
    from ..report.implant import write_implant_page

    path = output / FILE_NAME
    before = path.read_bytes() if path.exists() else None
    implant = link_implant(folders, None if before is None else path)
    if before != (path.read_bytes() if path.exists() else None):
        raise ValueError(f"{path} was changed meanwhile, and is left as it is. Run the command again.")
    output.mkdir(parents=True, exist_ok=True)
    write_table(path, implant.rows)
    page = write_implant_page(implant, output)

    rows = []
    for recording in implant.recordings:
        linked = [unit.probability for unit in recording.units if unit.probability >= 0]
        sure = sum(probability >= SURE for probability in linked)
        rows.append((recording.name, len(recording.units), len(linked), sure, recording.shift_um))
    console.print(table(("recording", "units", "seen before", f"at {SURE} or more", "shift (µm)"), rows))
    neuron_ids = implant.table["neuron_id"]
    say(f"{neuron_ids[neuron_ids >= 0].nunique()} neurons: {path}")
    say(f"Page: {page}")
