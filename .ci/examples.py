"""Runs the manual's examples, a page at a time in an empty folder: Python blocks, and shell lines that start with nss.

A block after the comment <!-- needs: ... --> needs something that is not here, so it is only compiled. One
after <!-- in a second terminal --> runs on a thread, beside the blocks that follow. Arguments name the pages.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"(<!-- (?:needs:|in a second) .*?-->\n)?```(python|sh)\n((?s:.*?))```")
#: What the pages take as given: a recording, the same as a raw file, and its spikes as Axona keeps them.
GIVEN = """
import subprocess, threading
from spikeinterface.core import generate_ground_truth_recording
recording, truth = generate_ground_truth_recording([12.0], 30_000.0, num_channels=4, num_units=3, seed=1)
(4 * recording.get_traces()).astype("int16").tofile("data.bin")

import numpy
spikes = truth.to_spike_vector()[3:-3]
records = numpy.zeros((len(spikes), 4), [("time", ">u4"), ("samples", "i1", 50)])
records["time"] = 3.2 * spikes["sample_index"][:, None]
waveforms = recording.get_traces()[spikes["sample_index"][:, None] + numpy.arange(-12, 38)]
records["samples"] = 120 * waveforms.transpose(0, 2, 1) / abs(waveforms).max()
with open("trial.1", "wb") as file:
    file.write(b"sample_rate 30000 hz data_start" + records.tobytes())
with open("trial_1.cut", "w") as file:
    print(f"Exact_cut_for: trial spikes: {len(spikes)}", *spikes["unit_index"] + 1, file=file)
"""

for page in [*map(Path, sys.argv[1:])] or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
    steps = []
    for needs, language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            compile(text, page.name, "exec")
        if "second" in needs[:17]:
            steps.append(f"threading.Thread(target=exec, args=({text!r}, {{}}), daemon=True).start()")
        elif not needs:
            commands = [line for line in text.splitlines() if line.startswith("nss ")]
            steps += (
                [text] if language == "python" else [f"subprocess.run({c!r}, shell=True, check=True)" for c in commands]
            )
    if steps:
        with tempfile.TemporaryDirectory() as folder:
            path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
            command = [sys.executable, "-c", "\n".join([GIVEN, *steps])]
            subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, check=True, timeout=600)
        print(f"{page.name}: {len(steps)} examples ran", flush=True)
