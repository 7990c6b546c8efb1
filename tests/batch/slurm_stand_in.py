"""Stands in for sbatch, squeue and scancel: its first argument says which. A job is a file in the folder "queue".

A job whose name has "held" stays pending, one with "slow" times out, and one with "refused" is. Any other has run by
the time that sbatch returns.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

program, *words = sys.argv[1:]
queue = Path(os.environ["QUEUE"])
jobs = {file.name: json.loads(file.read_text()) for file in queue.iterdir()}
if program == "sbatch":
    *flags, script = words
    if not all(flag.startswith("--") for flag in flags):
        sys.exit("sbatch: error: Unable to open file")
    options = dict(flag[2:].partition("=")[::2] for flag in flags)
    name = options["job-name"]
    if "refused" in name:
        sys.exit("sbatch: error: Batch job submission failed: Invalid account")
    state = "PENDING" if "held" in name else "TIMEOUT" if "slow" in name else None
    if state is None:
        with open(options["output"].replace("%%", "%"), "ab") as log:
            failed = subprocess.run([sys.executable, script], stdout=log, stderr=log).returncode
        state = "FAILED" if failed else "COMPLETED"
    jobs[str(len(jobs) + 1)] = {"state": state, "options": options}
    changed = [str(len(jobs))]
    print(len(jobs))
elif program == "squeue":
    changed = []
    if "SQUEUE_PARTITION" not in os.environ:  # no job is in it
        print(*(f"{number} {job['state']}" for number, job in jobs.items()), sep="\n")
else:
    changed = words
    for number in words:
        jobs[number]["state"] = "CANCELLED"
for number in changed:
    (partial := queue.with_name("partial")).write_text(json.dumps(jobs[number]))
    partial.replace(queue / number)
