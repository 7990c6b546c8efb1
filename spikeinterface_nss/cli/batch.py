"""``nss batch``."""

from enum import Enum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..parameters import check_params
from . import options

_CLUSTER = "On a cluster"


class EngineName(str, Enum):
    local = "local"
    dask = "dask"
    slurm = "slurm"


@options.with_settings("progress_bar")
def batch(
    paths: Annotated[list[Path], Argument(help="The folders or files that the rigs wrote, one for each recording.")],
    output: Annotated[Path, Option("--output", "-o", help="A new folder, or that of an earlier batch to go on with.")],
    engine: Annotated[
        EngineName,
        Option(help="local sorts one at a time. dask and slurm sort several at once.", rich_help_panel=_CLUSTER),
    ] = EngineName.local,
    scheduler: Annotated[
        str | None,
        Option(
            metavar="ADDRESS",
            help="Dask's scheduler. By default, Dask uses the cores of this machine.",
            rich_help_panel=_CLUSTER,
        ),
    ] = None,
    sbatch: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="An option of sbatch for each job, such as time=2:00:00. Repeat for more.",
            rich_help_panel=_CLUSTER,
        ),
    ] = None,
    format: options.Format = None,
    stream: options.Stream = None,
    rate: options.Rate = None,
    channels: options.Channels = None,
    dtype: options.Dtype = "int16",
    probe: options.Probe = None,
    tetrodes: options.Tetrodes = False,
    group_size: options.GroupSize = None,
    blank_ttl: options.BlankTtl = None,
    stimuli: options.Stimuli = None,
    phy: options.Phy = False,
    analyzer: options.Analyzer = False,
    nwb: options.Nwb = False,
    nwb_metadata: options.NwbMetadata = None,
    report: Annotated[bool, Option(help="Write each recording's report.html.")] = True,
    **settings: Any,
) -> None:
    """Sort many recordings, each by itself, and write a table of them all.

    One that fails stops no other, and makes the exit code 1. Run it again, and it does only what is missing.

    Examples:
    nss batch rat1/* rat2/* --tetrodes -o sorted
    nss batch recordings/* -o sorted --engine slurm --sbatch time=4:00:00 --sbatch mem=16G --n-jobs 8
    """
    params = check_params(options.given(settings))
    if scheduler and engine != EngineName.dask:
        raise ValueError("--scheduler needs --engine dask.")
    if sbatch and engine != EngineName.slurm:
        raise ValueError("--sbatch needs --engine slurm.")
    from ..batch.options import Options, absolute
    from ..storage.ttl import as_line
    from .batching import sort_batch

    def located(path: Path | str | None) -> str | None:
        return str(absolute(path)) if path else None

    wanted = Options(
        format=format,
        stream=stream,
        rate=rate,
        channels=channels,
        dtype=dtype,
        probe=located(probe),
        group_size=4 if tetrodes else group_size,
        blank_ttl=blank_ttl or [],
        stimuli=stimuli if stimuli and as_line(stimuli) else located(stimuli),
        params=params | ({"model": located(params["model"])} if "model" in params else {}),
        report=report,
        phy=phy,
        analyzer=analyzer,
        nwb=nwb or bool(nwb_metadata),
        nwb_metadata=located(nwb_metadata),
    )
    sort_batch(paths, output, wanted, engine.value, scheduler, sbatch or [])
