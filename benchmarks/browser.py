"""Opens a page in Chromium, for the tests and the studies."""

import base64
import html
import json
import os
import re
import select
import shutil
import subprocess
import tempfile
import time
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


class Tab:
    """A page that stays open, and takes a user's mouse and keys. Chromium is driven through a pipe."""

    #: Chromium reads its commands from file 3, and answers on file 4.
    PIPED = 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
    PATIENCE_S = 60.0

    def __init__(self) -> None:
        self.profile = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        command = [PROGRAM, *FLAGS, OFFLINE, f"--user-data-dir={self.profile.name}", "--remote-debugging-pipe"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.process = subprocess.Popen(["sh", "-c", self.PIPED, "sh", *command], **pipes)
        self.unread = b""
        self.errors: list[Any] = []  # that the page's scripts have thrown
        self.session: dict[str, str] = {}
        self.target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **self.target, flatten=True)
        self.call("Runtime.enable")

    def close(self) -> None:
        self.process.terminate()
        self.process.communicate()
        self.profile.cleanup()

    def call(self, method: str, **params: Any) -> Any:
        """A method of the DevTools protocol."""
        command = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        while "id" not in (message := self._read()):
            if message["method"] == "Runtime.exceptionThrown":
                self.errors.append(message["params"])
        if "error" in message or self.errors:
            raise RuntimeError(message.get("error") or self.errors.pop())
        return message["result"]

    def open(self, address: str) -> None:
        for url in "about:blank", address:
            self.call("Page.navigate", url=url)
            self.until(f"location.protocol == '{url.partition(':')[0]}:' && document.readyState == 'complete'")

    def value(self, expression: str) -> Any:
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        if "exceptionDetails" in answer:
            raise RuntimeError(answer["result"].get("description"))
        return answer["result"].get("value")

    def until(self, expression: str) -> Any:
        deadline = time.perf_counter() + self.PATIENCE_S
        while not (found := self.value(expression)):
            if time.perf_counter() > deadline:
                raise TimeoutError(f"{expression}, in a page that says: {self.value('document.body.innerText')[:999]}")
            time.sleep(0.05)
        return found

    def text(self, selector: str) -> str:
        return self.value(f"document.querySelector({json.dumps(selector)}).innerText")

    def middle(self, selector: str) -> list[float]:
        """Of an element, which is first scrolled into view."""
        return self.value(f"""{{
          const found = document.querySelector({json.dumps(selector)});
          found.scrollIntoView({{ block: "center" }});
          const box = found.getBoundingClientRect();
          [box.x + box.width / 2, box.y + box.height / 2];
        }}""")

    def press(self, x: float, y: float) -> None:
        self.call("Input.dispatchMouseEvent", type="mousePressed", x=x, y=y, button="left", clickCount=1)

    def release(self, x: float, y: float) -> None:
        self.call("Input.dispatchMouseEvent", type="mouseReleased", x=x, y=y, button="left", clickCount=1)

    def click(self, x: float, y: float) -> None:
        self.press(x, y)
        self.release(x, y)

    def key(self, key: str) -> None:
        for kind in "keyDown", "keyUp":
            self.call("Input.dispatchKeyEvent", type=kind, key=key)

    def type(self, selector: str, text: str) -> None:
        """In place of what the field holds."""
        self.click(*self.middle(selector))
        self.value("document.activeElement.select()")
        self.call("Input.insertText", text=text)

    def hide(self) -> None:
        """Behind another tab."""
        self.call("Target.createTarget", url="about:blank")
        self.until("document.hidden")

    def show(self) -> None:
        self.call("Page.bringToFront")

    def screenshot(self, path: Path) -> None:
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

    def _read(self) -> dict[str, Any]:
        while b"\0" not in self.unread:
            is_ready = select.select([self.process.stdout], [], [], self.PATIENCE_S)[0]
            if not (is_ready and (more := self.process.stdout.read(1 << 20))):
                raise TimeoutError("Chromium does not answer.")
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)
