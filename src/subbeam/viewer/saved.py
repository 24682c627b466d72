"""Shows reports that were saved to a file."""

import threading
from pathlib import Path
from typing import Any

from subbeam.core.errors import InputError
from subbeam.reports.saved import read_reports
from subbeam.viewer.frame import Choice, Scenery
from subbeam.viewer.health import pipeline_health

_MOST_NAMED_STREAMS = 5


class SavedFeed:
    """One stream of a file: `stream`, or else the last. `notes` holds what the user should be told."""

    def __init__(self, path: str, scenery: Scenery, stream: str | None = None) -> None:
        self._name, self._scenery, self._lock = Path(path).name, scenery, threading.Lock()
        history = scenery.history
        streams: dict[str, None] = {}
        for record in read_reports(path):
            if record is not None and len(streams) < 1000:
                streams.setdefault(str(record.get("stream")))
            if record is None or stream in (None, str(record.get("stream"))):
                history.add(record)
        named = ", ".join(map(ascii, list(streams)[:_MOST_NAMED_STREAMS])) + ", ..." * (
            len(streams) > _MOST_NAMED_STREAMS
        )
        if stream is not None and streams and stream not in streams:
            raise InputError(f"{path} holds no stream {stream!r}. Choose from: {named}.")
        if not history.cells:
            fault = "only reports that lack a key or a number" if history.counters["malformed"] else "no reports"
            raise InputError(f"{path} holds {fault}. Save some with: subbeam resolve RECORDING -o reports.jsonl")
        if scenery.geometry and history.has_targets and scenery.geometry.is_planar != history.is_planar:
            kind = "planar" if history.is_planar else "line"
            raise InputError(f"{path} is from a {kind} array, and {scenery.geometry.name} is not one. Check --array.")
        self.notes = []
        if skipped := history.counters["malformed"]:
            self.notes.append(f"Skipped {skipped:,} line{'s' * (skipped > 1)} of {path} with no whole report.")
        if stream is None and len(streams) > 1:
            self.notes.append(f"Showing the last stream of {path}. --stream picks one of: {named}.")
        if scenery.geometry is None:
            self.notes.append("Reports do not hold the array. Give --array to see the ordinary beam.")

    def frame(self, choice: Choice) -> dict[str, Any]:
        history = self._scenery.history
        health = {
            **pipeline_health({}),
            "state": "saved",
            "state_text": "Saved reports",
            "reports": history.counters["reports"],
            "flags": dict(history.flags),
            "undrawn": {"malformed": history.counters["malformed"]},
        }
        with self._lock:
            return {**self._scenery.frame(choice), "source": self._name, "health": health}
