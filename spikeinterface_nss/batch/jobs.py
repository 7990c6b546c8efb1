"""A job is one attempt at one recording. A batch and its jobs speak only through files, so any machine can do one.

The batch writes the job's order, and the job answers with a summary. A job whose order is taken away stops. Each
attempt has files of its own, so an earlier one cannot be mistaken for it, and no network file system has them cached.
"""

import json
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .._version import __version__
from ..storage.folder import write_json
from .options import Options
from .summary import Summary

#: In the batch's folder. It is hidden, so that FOLDER/*/ names only sorter folders.
JOBS_FOLDER = ".jobs"
LOG_FILE = "log.txt"


class Order(NamedTuple):
    path: Path
    options: Options


@dataclass(frozen=True)
class Job:
    root: Path  # the batch's folder
    name: str
    attempt: str

    @classmethod
    def create(cls, root: Path, name: str, order: Order) -> "Job":
        job = cls(root, name, uuid.uuid4().hex[:12])
        job.folder.mkdir(parents=True, exist_ok=True)
        write_json(job.order_file, _described(order))
        return job

    @classmethod
    def at(cls, order_file: Path) -> "Job":
        return cls(order_file.parents[2], order_file.parent.name, order_file.stem)

    @property
    def folder(self) -> Path:
        """For the files of all attempts at this recording."""
        return self.root / JOBS_FOLDER / self.name

    @property
    def sorter_folder(self) -> Path:
        return self.root / self.name

    @property
    def order_file(self) -> Path:
        return self.folder / f"{self.attempt}.order"

    @property
    def summary_file(self) -> Path:
        return self.order_file.with_suffix(".summary")

    @property
    def slurm_id_file(self) -> Path:
        return self.order_file.with_suffix(".slurm")

    @property
    def log_file(self) -> Path:
        return self.folder / LOG_FILE

    @property
    def is_wanted(self) -> bool:
        return self.order_file.exists()

    def read_order(self) -> Order:
        content = json.loads(self.order_file.read_bytes())
        if content["release"] != __version__:
            raise ValueError(
                f"The batch runs release {content['release']} of nss, and its worker {__version__}. "
                "Install the same on both."
            )
        return Order(Path(content["path"]), Options(**content["options"]))

    def has_order(self, order: Order) -> bool:
        return self.is_wanted and json.loads(self.order_file.read_bytes()) == _described(order)

    def write_summary(self, summary: Summary) -> None:
        write_json(self.summary_file, asdict(summary))

    def read_summary(self) -> Summary | None:
        try:
            return Summary(**json.loads(self.summary_file.read_bytes()))
        except FileNotFoundError:
            return None

    def withdraw(self) -> None:
        """If it is running, it stops. If it is still queued, it will do nothing."""
        for file in self.order_file, self.summary_file, self.slurm_id_file:
            file.unlink(missing_ok=True)


class Ended(NamedTuple):
    job: Job
    remark: str = ""  # what the engine knows of why it ended, if that was not by itself


def _described(order: Order) -> dict[str, Any]:
    return {"release": __version__, "path": str(order.path), "options": asdict(order.options)}
