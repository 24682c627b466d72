"""Shows reports that were saved to a file."""

import threading
from bisect import bisect_left
from dataclasses import replace
from pathlib import Path
from typing import Any

from subbeam.core.errors import InputError
from subbeam.reports.saved import SavedReports
from subbeam.viewer.frame import Choice, Scenery
from subbeam.viewer.health import pipeline_health, run_list
from subbeam.viewer.history import History
from subbeam.viewer.receiver import named_channels

_MOST_NAMED_STREAMS = 5
_MOST_LISTED_RUNS = 1000
# Of a run that is too long to keep whole, this many reports to either side of the picked dwell are fetched again.
NEAR_REPORTS = 5000


class SavedFeed:
    """One run of a file at a time: at first the last of `stream`, or of all. `notes` holds what to tell the user."""

    def __init__(self, path: str, scenery: Scenery, stream: str | None = None) -> None:
        self._name, self._blank, self._lock = Path(path).name, scenery, threading.Lock()
        self._saved = SavedReports(path)
        runs = self._saved.runs
        streams = list(dict.fromkeys(run.stream for run in runs))
        named = ", ".join(map(ascii, streams[:_MOST_NAMED_STREAMS])) + ", ..." * (len(streams) > _MOST_NAMED_STREAMS)
        if stream is not None and streams and stream not in streams:
            raise InputError(f"{path} holds no stream {stream!r}. Choose from: {named}.")
        self._numbers = [scenery.successor().number for _ in runs]
        self._channels: dict[int, dict[str, set[int]]] = {}  # that any report of a run names
        self._kept: dict[int, Scenery] = {}
        for index in reversed(range(len(runs))):
            if stream in (None, runs[index].stream) and self._open(index):
                break
        else:
            fault = "only reports that lack a key or a number" if runs or self._saved.odd else "no reports"
            raise InputError(f"{path} holds {fault}. Save some with: subbeam resolve RECORDING -o reports.jsonl")
        history = self._whole.history
        if scenery.geometry and history.has_targets and scenery.geometry.is_planar != history.is_planar:
            kind = "planar" if history.is_planar else "line"
            raise InputError(f"{path} is from a {kind} array, and {scenery.geometry.name} is not one. Check --array.")
        self.notes = [f"{path}: {words}." for words in self._oddities()]
        if stream is None and len(runs) > 1:
            also = f", and so does --stream with one of: {named}" * (len(streams) > 1)
            self.notes.append(f"Showing the last of {len(runs):,} runs in {path}. The page picks another{also}.")
        if scenery.geometry is None:
            self.notes.append("Reports do not hold the array. Give --array to see the ordinary beam.")

    def _oddities(self) -> list[str]:
        odd = {**self._saved.odd, "skipped for lack of a key or a number": self._whole.history.counters["malformed"]}
        return [f"{count:,} line{'s' * (count > 1)} {words}" for words, count in odd.items() if count]

    def _loaded(self, index: int, history: History, start: int = 0, stop: int | None = None) -> Scenery:
        named = self._channels.setdefault(index, {"dead_channels": set(), "clipping_channels": set()})
        for record in self._saved.records(self._saved.runs[index], start, stop):
            history.add(record)
            for key, channels in named.items():
                if record.get(key):
                    channels |= named_channels(record, key)
        return replace(self._blank, history=history, number=self._numbers[index])

    def _open(self, index: int) -> bool:
        """Returns whether the run has anything to show."""
        kept = self._kept.pop(index, None) or self._loaded(index, History())
        self._kept = dict([*self._kept.items()][-1:]) | {index: kept}  # two pages may each show their own
        self._index, self._whole = index, kept
        self._near, self._near_places = self._whole, range(0)
        return bool(self._whole.history.cells)

    def _around(self, pulse: int) -> Scenery:
        """The part of a thinned run that holds every dwell about a pulse."""
        first_pulses = self._saved.runs[self._index].first_pulses
        place = min(bisect_left(first_pulses, pulse), len(first_pulses) - 1)
        ends = max(place - NEAR_REPORTS // 2, 0), min(place + NEAR_REPORTS // 2, len(first_pulses) - 1)
        if not all(end in self._near_places for end in ends):
            self._near_places, history = range(max(place - NEAR_REPORTS, 0), place + NEAR_REPORTS), History()
            paths = self._whole.history.tracks.paths.by_track
            history.tracks.born = {track: path[0].born_pulse for track, path in paths.items()}
            self._near = self._loaded(self._index, history, self._near_places.start, self._near_places.stop)
        return self._near

    def frame(self, choice: Choice) -> dict[str, Any]:
        with self._lock:
            if choice.run in self._numbers and choice.run != self._whole.number:
                self._open(self._numbers.index(choice.run))
            choice, history = choice.within(self._whole.number), self._whole.history
            scenery = self._around(choice.pulse) if choice.pulse is not None and history.is_thinned else self._whole
            health = {
                **pipeline_health({key: list(each) for key, each in self._channels[self._index].items()}),
                "state": "saved",
                "state_text": "Saved reports",
                "reports": history.counters["reports"],
                "flags": dict(history.flags),
                "undrawn": {"malformed": history.counters["malformed"]},
                "odd": self._oddities(),
            }
            listed = zip(self._numbers[-_MOST_LISTED_RUNS:], self._saved.runs[-_MOST_LISTED_RUNS:], strict=True)
            return scenery.frame(choice) | {
                "source": self._name,
                "health": health,
                "runs": run_list([(number, run.stream, len(run.offsets)) for number, run in listed]),
                "whole": (history.first_pulse, history.latest_pulse),
                "pulse_rate_hz": history.pulses_per_s(self._blank.pulse_rate_hz),
            }
