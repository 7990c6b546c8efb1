"""``nss report`` and ``nss export``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from . import options
from .terminal import console, say, table


def report(
    folder: Annotated[Path, Argument(help="A folder that nss sort, nss live or run_sorter wrote.")],
    output: Annotated[Path | None, Option("--output", "-o", help="A new file. Default: FOLDER/report.html.")] = None,
) -> None:
    """Write one HTML file that shows a sorting's units, and works offline.

    Examples:
    nss report nss_session_20250101_120000
    """
    path = options.unused(output, "") if output else folder / "report.html"
    from ..report.page import write_report

    write_report(folder, path, folder.absolute().name)
    say(f"Report: {path}")


def export(
    source: Annotated[Path, Argument(help="A saved model, or a sorter folder.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="A new file for a network, or a new folder for a sorting.")
    ] = None,
    phy: options.Phy = False,
    analyzer: options.Analyzer = False,
    nwb: options.Nwb = False,
    nwb_metadata: options.NwbMetadata = None,
    csv: Annotated[bool, Option("--csv", help="Write its spikes and its units as CSV files.")] = False,
    native: Annotated[
        bool, Option("--native", help="Write its labels for Klusters, and for the tools of a rig that cut the spikes.")
    ] = False,
    network: Annotated[
        str | None,
        Option(help="snippets (the default) labels waveforms that are already cut; stream also finds the spikes."),
    ] = None,
    weight_bits: Annotated[int | None, Option(help="Bits in a snippets network's weights: 12 (default) or 8.")] = None,
    neuron: Annotated[str | None, Option(help="tdq or lif. By default, the model's.")] = None,
    bit_width: Annotated[
        int | None, Option(help="Bits in a graded spike, 1 to 8. By default, the model's; for stream, 8.")
    ] = None,
    learn: Annotated[bool, Option("--learn", help="Export a streaming network that keeps learning.")] = False,
) -> None:
    """Export a sorting to Phy, a SortingAnalyzer, NWB, CSV or a rig's tools; or export its network for Lava.

    With --phy, --analyzer, --nwb, --csv or --native, the sorting is exported, by default into its own folder. With
    none of them, the network is exported, in Loihi 2's integer arithmetic.

    Examples:
    nss export nss_session_20250101_120000 --phy --csv
    nss export nss_session_20250101_120000 -o network.npz --bit-width 4
    nss export nss_session_20250101_120000 --network stream --learn
    """
    if phy or analyzer or nwb or nwb_metadata or csv or native:
        if (network or "snippets", weight_bits, neuron, bit_width, learn) != ("snippets", None, None, None, False):
            raise ValueError("Export the network and the sorting with a command each: their flags do not go together.")
        if not source.is_dir():
            raise ValueError(f"{source} is no folder. Name one that nss sort, nss live or run_sorter wrote.")
        target = options.unused(output, "") if output else source
        about = None
        from ..report.exports import export_folder, origin_of_folder

        if nwb or nwb_metadata:
            from ..report.nwb import read_metadata

            about = read_metadata(nwb_metadata, origin_of_folder(source))
        for written in export_folder(source, target, phy=phy, analyzer=analyzer, nwb=about, csv=csv, native=native):
            say(f"Exported: {written}")
        return
    path = options.unused(output, "loihi", ".npz")
    from .. import loihi

    network = network or ("stream" if learn else "snippets")
    networks = loihi.export(
        source, path, network=network, weight_bits=weight_bits, neuron=neuron, bit_width=bit_width, learn=learn
    )
    costs = [loihi.cost(net) for net in networks]
    if network == "stream":
        _compare([net.group for net in networks], costs)
    else:
        names = ("neurons", "synapses", "bytes", "neurocores")
        rows = [(index, net.group, *map(costs[index].get, names)) for index, net in enumerate(networks)]
        console.print(table(("network", "group", *names), rows))
    if learn:
        _name_candidates(source, networks)
    say(f"Export: {path}")


def _name_candidates(source: Path, networks: list[Any]) -> None:
    from ..engine.model import Model
    from ..learning.units import FIRST_NOISE_ID

    model = Model.load(source)
    labelled = {unit for net in networks for unit in net.unit_ids.tolist() if unit >= 0}
    ids = sorted(unit for unit in labelled if model.home_of(unit)[1] >= FIRST_NOISE_ID)
    if ids:
        say(f"Too small to be called neurons, but labelled in case they grow: {', '.join(map(str, ids))}.")


def _compare(groups: list[int | str], costs: list[dict[str, Any]]) -> None:
    names = ("neurons", "synapses", "neurocores", "operations_per_s")
    rows = [
        (group, title, *(f"{counts[name]:,.0f}" for name in names))
        for group, cost in zip(groups, costs)
        for title, counts in (("stream", cost), ("the paper's", cost["paper"]))
    ]
    console.print(table(("group", "network", *names[:3], "synaptic operations/s"), rows))
    say("Operations are estimated from the model's noise and firing rates. Nothing here has run on a chip.")
    say("The paper's network is one for every four channels, and leaves detection to a host.")
