"""Whether a tagged neuron keeps its evoked spikes, when the stimuli leave an artefact."""

from benchmarks import tagging
from benchmarks.store import Row
from benchmarks.study import Context
from benchmarks.sweep import SEEDS, Sweep, study


def tagged(context: Context, form: str, layout: str, seed: int) -> Row:
    """The ceiling is a sort of the same signal before the artefact was added."""
    made = tagging.make(tagging.FORMS[form], layout, seed)
    row = tagging.judge(made, tagging.sort(made.case, made.case.traces, made.stimuli))
    for name, traces in ("without stimuli=", made.case.traces), ("ceiling", made.clean):
        if seed in SEEDS:
            row[name] = tagging.judge(made, tagging.sort(made.case, traces, made.stimuli[:0]))["evoked spikes kept"]
    return row


STUDY = study(
    "stimuli",
    "Evoked spikes under the artefact of stimuli.",
    [
        Sweep(
            name="stimuli-tagged",
            measure=tagged,
            grid={"form": tuple(tagging.FORMS), "layout": ("tetrode", "probe"), "seed": range(10)},
            rows=["form", "layout"],
            skip=lambda form, layout, seed: form != "step" and seed not in (SEEDS if layout == "tetrode" else [0]),
            formats=dict.fromkeys(["evoked spikes kept", "without stimuli=", "ceiling"], "{:.0%}")
            | dict.fromkeys(["further good units", "others that seem to answer"], "{:.1f}"),
        )
    ],
)
