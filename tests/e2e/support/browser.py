"""Headless Chromium, for tests of pages."""

import base64
import itertools
import json
import os
import shutil
import tempfile
from pathlib import Path

from harness import wait_for


def _command(sandbox):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "tools/install test installs Chromium"
    return [
        program,
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--hide-scrollbars"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={tempfile.mkdtemp(dir=sandbox.directory)}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]


# The words and numbers in tables that a line's end cuts in two. Only a very long one may be.
_BROKEN_WORDS = r"""[...document.querySelectorAll('td, td *, th')]
  .flatMap(cell => [...cell.childNodes].filter(node => node.nodeType === Node.TEXT_NODE))
  .flatMap(node => [...node.data.matchAll(/(?<!\S)\w[\w,]*(?!\S)/g)].filter(word => {
    const range = new Range()
    range.setStart(node, word.index)
    range.setEnd(node, word.index + word[0].length)
    const lines = new Set([...range.getClientRects()].map(box => box.top))
    return word[0].length <= 16 && lines.size > 1
  }).map(word => word[0]))"""


class Tab:
    """A page that stays open, driven by the DevTools protocol."""

    # Chromium takes messages on descriptor 3 and answers on 4, each ended by a zero byte.
    _AS_LINES = r"""stdbuf -o0 tr '\n' '\0' | "$@" 3<&0 4>&1 1>&2 | stdbuf -o0 tr '\0' '\n'"""

    def __init__(self, sandbox, url, width=1280, height=860):
        command = ["sh", "-c", self._AS_LINES, "sh", *_command(sandbox), "--remote-debugging-pipe"]
        self.process = sandbox.start(*command, name="chromium", piped=True)
        self.errors = []  # Uncaught exceptions, and what the page's security policy blocked.
        self.requests = []  # Every address that the page asked for.
        self._ids = itertools.count(1)
        self._session = {}
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")
        still = {"name": "prefers-reduced-motion", "value": "reduce"}  # There is no GPU to animate.
        self.send("Emulation.setEmulatedMedia", features=[still])
        self.resize(width, height)
        self.send("Page.navigate", url=url)

    def send(self, method, **params):
        number = next(self._ids)
        message = {"id": number, "method": method, "params": params, **self._session}
        self.process.send(json.dumps(message))
        while (message := json.loads(self.process.receive())).get("id") != number:
            self._note(message.get("method"), message.get("params"))
        assert "error" not in message, message
        return message["result"]

    def _note(self, event, details):
        if event == "Network.requestWillBeSent":
            self.requests.append(details["request"]["url"])
        elif event == "Runtime.exceptionThrown" or (
            event == "Log.entryAdded" and details["entry"]["source"] == "security"
        ):
            self.errors.append(details)

    def evaluate(self, script):
        answer = self.send("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def text(self, selector):
        return self.evaluate(f"document.querySelector({json.dumps(selector)})?.textContent ?? ''")

    def await_text(self, selector, part):
        wait_for(lambda: part in self.text(selector), f"{selector} to show {part!r}")

    def count(self, selector):
        return self.evaluate(f"document.querySelectorAll({json.dumps(selector)}).length")

    def await_count(self, selector, count):
        wait_for(lambda: self.count(selector) == count, f"{count} of {selector}")

    def double_click(self, selector, between):
        """With the mouse. The second click comes once `between` has returned."""
        place = self.evaluate(
            f"""{{ const target = document.querySelector({json.dumps(selector)})
                   target.scrollIntoView({{ block: 'center' }})
                   const box = target.getBoundingClientRect();
                   ({{ x: box.x + box.width / 2, y: box.y + box.height / 2 }}) }}"""
        )
        for count in (1, 2):
            for kind in ("mousePressed", "mouseReleased"):
                mouse = {"type": kind, "button": "left", "clickCount": count, **place}
                self.send("Input.dispatchMouseEvent", **mouse)
            if count == 1:
                between()

    def click(self, selector):
        self.evaluate(f"document.querySelector({json.dumps(selector)}).click()")

    def fill(self, selector, value):
        self.evaluate(
            f"""{{ const input = document.querySelector({json.dumps(selector)})
                   input.value = {json.dumps(value)}
                   for (const kind of ['input', 'change'])
                     input.dispatchEvent(new Event(kind, {{ bubbles: true }})) }}"""
        )

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **size)

    def screenshot(self, path):
        size = self.send("Page.getLayoutMetrics")["cssContentSize"]
        whole = {**size, "height": min(size["height"], 2000), "scale": 1}
        picture = self.send("Page.captureScreenshot", clip=whole, captureBeyondViewport=True)
        path.write_bytes(base64.b64decode(picture["data"]))

    def check_layout(self, name):
        """On a phone and on a desktop. If SCREENSHOTS names a directory, pictures go there."""
        for width in (390, 1280):
            self.resize(width, 860)
            assert self.evaluate("document.documentElement.scrollWidth") <= width, name
            assert self.evaluate(_BROKEN_WORDS) == [], name
            if directory := os.environ.get("SCREENSHOTS"):
                self.screenshot(Path(directory) / f"{name}-{width}.png")
