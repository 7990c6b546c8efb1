"""The studies. To add one, give its module a `STUDY` and list it here."""

import importlib

STUDIES = tuple(
    importlib.import_module(f"benchmarks.studies.{name}").STUDY
    for name in "accuracy field linking rules stimuli peers speed latency safety paper tuning loihi".split()  # noqa: SIM905
)
