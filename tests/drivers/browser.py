"""Headless Chromium with one page, driven through the DevTools protocol over a pair of pipes."""

import json
import os
import select
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

PATIENCE_SECONDS = 50
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    # Its sandbox does not start as root, nor in most containers. It only ever opens our own page.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-extensions",
    # Nothing but loopback.
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Page:
    def __init__(self, commands: int, replies: int) -> None:
        self.events: list[Any] = []
        self._commands, self._replies = commands, replies
        self._unread = b""
        self._last_id = 0
        self._session: dict[str, str] = {}
        target = self.call("Target.createTarget", url="about:blank")["targetId"]
        self._session = self.call("Target.attachToTarget", targetId=target, flatten=True)
        for domain in ("Log", "Network", "Runtime"):
            self.call(f"{domain}.enable")
        self.resize(1440, 1000)

    def call(self, method: str, **params: object) -> Any:
        self._last_id += 1
        command = {"id": self._last_id, "method": method, "params": params, **self._session}
        os.write(self._commands, json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != self._last_id:
            self.events.append(message)
        if "error" in message:
            raise RuntimeError(f"{method}: {message['error']}")
        return message["result"]

    def _receive(self) -> Any:
        while b"\0" not in self._unread:
            is_ready = select.select([self._replies], [], [], PATIENCE_SECONDS)[0]
            chunk = os.read(self._replies, 1 << 20) if is_ready else b""
            if not chunk:
                raise RuntimeError("Chromium has exited, or does not answer")
            self._unread += chunk
        message, self._unread = self._unread.split(b"\0", 1)
        return json.loads(message)

    def resize(self, width: int, height: int) -> None:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def value(self, expression: str) -> Any:
        """What the expression yields, or None if it throws."""
        try:
            reply = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        except RuntimeError as error:
            # A page that is being replaced has no value yet, and `wait` asks again.
            if "navigated" in str(error) or "context" in str(error):
                return None
            raise
        return reply["result"].get("value")

    def wait(self, expression: str) -> Any:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (value := self.value(expression)):
            if time.monotonic() > deadline:
                raise TimeoutError(f"never true: {expression}\n{self.value('document.body.innerText')}")
            time.sleep(0.1)
        return value

    def click(self, selector: str) -> None:
        """Clicks the element once it is visible. Not by position: rows move as the page refreshes."""
        find = f"document.querySelector({json.dumps(selector)})"
        self.wait(f"{find}.checkVisibility() && ({find}.focus(), {find}.click(), true)")

    def type(self, selector: str, text: str) -> None:
        self.click(selector)
        self.call("Input.insertText", text=text)


@contextmanager
def chromium() -> Iterator[Page]:
    (its_input, commands), (replies, its_output) = os.pipe(), os.pipe()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        # Chromium expects the pipes as descriptors 3 and 4, and exits when they close.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh"]
        command = [*shell, "chromium", *FLAGS, f"--user-data-dir={profile}"]
        with subprocess.Popen(command, stdin=its_input, stdout=its_output):
            os.close(its_input)
            os.close(its_output)
            try:
                yield Page(commands, replies)
            finally:
                os.close(commands)
                os.close(replies)
