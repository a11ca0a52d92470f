"""Headless Chromium, for tests of pages."""

import base64
import itertools
import json
import os
import shutil
import tempfile

from harness import wait_for


def _command(sandbox):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "tools/install test installs Chromium"
    return [
        program,
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={tempfile.mkdtemp(dir=sandbox.directory)}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]


def rendered(sandbox, url, *flags):
    """The page's document after the browser has run it."""
    return sandbox.run(*_command(sandbox), "--dump-dom", *flags, url, timeout_s=120).stdout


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

    def click(self, selector):
        self.evaluate(f"document.querySelector({json.dumps(selector)}).click()")

    def fill(self, selector, value):
        self.evaluate(
            f"""{{ const input = document.querySelector({json.dumps(selector)})
                   input.value = {json.dumps(value)}
                   input.dispatchEvent(new Event('change', {{ bubbles: true }})) }}"""
        )

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.send("Emulation.setDeviceMetricsOverride", **size)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.send("Page.captureScreenshot")["data"]))
