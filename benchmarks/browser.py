"""Opens a page in Chromium, for the tests and the studies."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

PROGRAM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = ["--headless", "--disable-background-networking", "--no-proxy-server", "--window-size=1400,1000"]
if hasattr(os, "geteuid") and os.geteuid() == 0:  # as root, Chromium starts only without its sandbox
    FLAGS.append("--no-sandbox")
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


def document(address: str, *flags: str) -> str:
    """The page's markup, once its scripts have run. Anything that they print, such as an error, is raised."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [PROGRAM, *FLAGS, OFFLINE, f"--user-data-dir={profile}", "--enable-logging=stderr", *flags]
        run = subprocess.run([*command, "--dump-dom", address], capture_output=True, text=True, timeout=120)
    if printed := [line for line in run.stderr.splitlines() if ":CONSOLE" in line]:
        raise RuntimeError("\n".join(printed))
    return run.stdout


def evaluate(path: Path, body: str) -> Any:
    """What a JavaScript function of this ``body`` returns in a copy of the page."""
    script = f"<script>addEventListener('load', () => document.title = JSON.stringify((() => {{{body}}})()))</script>"
    (copy := path.with_name("evaluated.html")).write_text(path.read_text("utf-8") + script, "utf-8")
    return json.loads(html.unescape(re.search("<title>(.*)</title>", document(copy.absolute().as_uri()))[1]))
