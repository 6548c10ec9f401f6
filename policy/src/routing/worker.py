"""Runs a routing script for the gateway. Each line of JSON that comes in gets one line back."""

import json
import os
import signal
import traceback
from typing import Any

FILE_NAME = "<routing script>"
MAX_TEXT = 256


def describe(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == FILE_NAME]
    place = f" in line {lines[-1]}" if lines else ""
    return f"{type(error).__name__}{place}: {error}"[:MAX_TEXT]


def load(source: str) -> Any:
    scope: dict[str, Any] = {"__name__": "routing_script"}
    exec(compile(source, FILE_NAME, "exec"), scope)
    if not callable(scope.get("route")):
        raise NameError("the script defines no function route(query, ctx)")
    return scope["route"]


def main() -> None:
    # The script must not read the gateway's requests, nor print into the replies.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)

    route: Any = None
    for line in requests:
        request = json.loads(line)
        # The alarm ends a script that hangs after the gateway has died.
        signal.alarm(request["seconds"])
        reply: dict[str, str | None]
        try:
            if route is None:
                route, reply = load(request["script"]), {}
            else:
                group = route(request["query"], request["ctx"])
                if not isinstance(group, str | None):
                    raise TypeError(f"route returned {type(group).__name__}, not str or None")
                reply = {"group": group and group[:MAX_TEXT]}
        except BaseException as error:
            reply = {"error": describe(error)}
        signal.alarm(0)
        replies.write(json.dumps(reply).encode() + b"\n")
        replies.flush()


main()
