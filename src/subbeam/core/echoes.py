"""The one kind of evidence: what the front end hands to the beamformer."""

from dataclasses import dataclass, replace

import numpy as np

from subbeam.core.blocks import Dwells


@dataclass(frozen=True, eq=False, kw_only=True)
class ReceiverModel:
    """What the stream has shown of the receiver, beyond its array file. It stays one object until it changes."""

    correlation: np.ndarray | None = None  # (lags,) complex128, the noise's mean of z[t + lag] z*[t], from lag 1
    redundancy: float = 1.0  # how many snapshots are worth one
    noise_powers: np.ndarray | None = None  # (channels,) float64, in place of the array's
    gains: np.ndarray | None = None  # (channels,) complex128, in place of the array's
    accuracy: float | None = None  # the error power that those gains leave, over the signal's
    whitener: np.ndarray | None = None  # (live channels, channels) complex128, where they share noise; keeps its mean


@dataclass(frozen=True, eq=False)
class Echoes:
    """Dwells of equal length, as the front end hands them on. The batch that ends a stream may hold none.

    A step of the front end may leave fewer snapshots than there were pulses, and other cells. `dwells.pulses` still
    counts the pulses received. A snapshot with a NaN in it is bad, and a cell of zeros is empty.
    """

    dwells: Dwells
    samples: np.ndarray  # (dwells, snapshots, cells, channels) complex64, C order
    noise_power: np.ndarray | None = None  # (dwells, cells) in one sample, where a step measured it on other cells
    detected: bool = False  # whether every cell that is not empty has already passed a test at `false_alarm`
    pulses_per_snapshot: float = 1.0  # how many were added in phase, so that an SNR can be given for one pulse
    weight: float = 1.0  # how many independent pulses each observation stands for, as a covariance's factor does
    timeless: bool = False  # whether the observations' order means nothing, as with a covariance's factors
    receiver: ReceiverModel | None = None
    own_snapshots: np.ndarray | None = None  # (dwells, cells), where some cells have fewer and are padded with NaN
    # Where the interference differs from row to row. The samples are not whitened, and `noise_power` is that of W z.
    whiteners: np.ndarray | None = None  # (kinds, channels, channels) complex64: W z has white noise
    whitening: np.ndarray | None = None  # (dwells, cells) int64, each row's index into `whiteners`; -1 for none

    @property
    def is_from_chirps(self) -> bool:
        """Whether each cell is already one echo of raw chirps, with snapshots in white noise."""
        return "doppler_bin" in self.dwells.cell_labels

    @property
    def independent_pulses(self) -> float:
        """What a row's observations are worth."""
        return max(self.samples.shape[1] * self.weight / (self.receiver.redundancy if self.receiver else 1), 1)

    def singly(self) -> list["Echoes"]:
        return [self.part(index, index + 1) for index in range(len(self.samples))]

    def part(self, start: int, stop: int) -> "Echoes":
        """Dwells `start` to `stop`."""
        if start == 0 and stop >= len(self.samples):
            return self
        dwells, some = self.dwells, slice(start, stop)
        columns = {key: getattr(dwells, key)[some] for key in ("first_pulse", "pulses", "time_ns", "flags")}
        if dwells.pulse_times_s is not None:
            columns["pulse_times_s"] = dwells.pulse_times_s[some]
        return replace(
            self,
            dwells=replace(dwells, end=dwells.end and stop >= len(self.samples), **columns),
            samples=self.samples[some],
            noise_power=None if self.noise_power is None else self.noise_power[some],
            own_snapshots=None if self.own_snapshots is None else self.own_snapshots[some],
            whitening=None if self.whitening is None else self.whitening[some],
        )

    def of_cells(self, places: np.ndarray) -> "Echoes":
        """The cells at the indices `places`."""
        labels = {key: values[places] for key, values in self.dwells.cell_labels.items()}
        return replace(
            self,
            dwells=replace(self.dwells, cells=self.dwells.cells[places], cell_labels=labels),
            samples=self.samples.take(places, axis=2),
            noise_power=None if self.noise_power is None else self.noise_power[:, places],
            own_snapshots=None if self.own_snapshots is None else self.own_snapshots[:, places],
            whitening=None if self.whitening is None else self.whitening[:, places],
        )
