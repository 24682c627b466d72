"""Log lines on standard error, as text or JSON, with repeats held back."""

import json
import logging
import sys
import time
from datetime import UTC, datetime

from subbeam.core.errors import log, printable

_REPEAT_S = 10.0
_MOST_CHARACTERS = 600


class _Formatter(logging.Formatter):
    def __init__(self, stage: str, as_json: bool) -> None:
        super().__init__()
        self._stage, self._as_json = stage, as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        stage, message = getattr(record, "stage", self._stage), printable(record.getMessage()[:_MOST_CHARACTERS])
        if self._as_json:
            return json.dumps({"time": when, "level": record.levelname.lower(), "stage": stage, "message": message})
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        return f"{self.formatTime(record, '%H:%M:%S')} {stage}: {level}{message}"


class _LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a live table takes over sys.stderr to keep lines above itself.
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except (OSError, ValueError):
            self.handleError(record)


def start_logging(stage: str, log_format: str, level: int = logging.INFO) -> None:
    handler = _LogHandler()
    handler.setFormatter(_Formatter(stage, log_format == "json"))
    log.handlers, log.propagate = [handler], False
    log.setLevel(level)


class Warnings:
    """Logs each kind of fault at most once in ten seconds."""

    def __init__(self) -> None:
        self._quiet_until: dict[str, float] = {}
        self._held_back: dict[str, int] = {}

    def warn(self, kind: str, message: str) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(kind, now):
            self._held_back[kind] = self._held_back.get(kind, 0) + 1
            return
        self._quiet_until[kind] = now + _REPEAT_S
        held_back = self._held_back.pop(kind, 0)
        log.warning("%s%s", message, f" ({held_back:,} more like it since the last line)" if held_back else "")
