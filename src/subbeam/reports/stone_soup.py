"""Reports as detections for the Stone Soup tracking framework."""

import math
import os
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import groupby
from typing import Any

import numpy as np

from subbeam.arrays.directions import angle_slopes
from subbeam.core.errors import InputError, import_extra
from subbeam.reports.report import Report, Target
from subbeam.reports.saved import read_reports

import_extra("stonesoup", "stonesoup", "StoneSoupReader")

from stonesoup.base import Property  # noqa: E402
from stonesoup.buffered_generator import BufferedGenerator  # noqa: E402
from stonesoup.models.measurement import nonlinear  # noqa: E402
from stonesoup.reader import DetectionReader  # noqa: E402
from stonesoup.types.angle import Bearing, Elevation  # noqa: E402
from stonesoup.types.array import StateVector  # noqa: E402
from stonesoup.types.detection import Detection  # noqa: E402

_EPOCH = datetime(1970, 1, 1)
# At endfire an error in u is an endless error in angle.
_SMALLEST_COSINE = 1e-3
_SMALLEST_VARIANCE = 1e-18
# By the number of angles, and of what follows them: the range, and its rate.
_MODELS = {
    (1, 0): nonlinear.Cartesian2DToBearing,
    (1, 1): nonlinear.CartesianToBearingRange,
    (1, 2): nonlinear.CartesianToBearingRangeRate2D,
    (2, 0): nonlinear.CartesianToElevationBearing,
    (2, 1): nonlinear.CartesianToElevationBearingRange,
    (2, 2): nonlinear.CartesianToElevationBearingRangeRate,
}


def angle_covariance(target: Target) -> np.ndarray:
    """In square radians: of [bearing] on a line array, and else of [elevation, bearing]. Bearing falls with azimuth."""
    if target.v is None or target.sigma_v is None:
        forward = math.sqrt(max(1 - target.u**2, _SMALLEST_COSINE**2))
        return np.array([[(target.sigma_u / forward) ** 2 + _SMALLEST_VARIANCE]])
    shared = (target.correlation_uv or 0.0) * target.sigma_u * target.sigma_v
    covariance = np.array([[target.sigma_u**2, shared], [shared, target.sigma_v**2]])
    slopes = angle_slopes(target.u, target.v, covariance, target.azimuth_deg or 0.0, target.elevation_deg or 0.0)
    jacobian = slopes[::-1] * [[1], [-1]]
    return jacobian @ covariance @ jacobian.T + _SMALLEST_VARIANCE * np.eye(2)


def _as_report(record: Any) -> Report:
    try:
        return record if isinstance(record, Report) else Report.from_dict(record)
    except (KeyError, TypeError):
        raise InputError("One of the reports is cut off or lacks a key. Remove it, or save them again.") from None


class StoneSoupReader(DetectionReader):
    """Yields the time and the detections of each dwell. Each detection has a measurement model with its own covariance.

    The frame has x east, y north and z up, and bearings run anticlockwise from x.
    """

    reports: Any = Property(doc="Reports from resolve, resolve_file or subscribe, or the path of saved reports.")
    ndim_state: int = Property(default=None, doc="Length of the state. Default: 4 for a line array, and else 6.")
    mapping: tuple = Property(default=None, doc="Where x, y and z lie in the state. Default: (0, 2) or (0, 2, 4).")
    position: tuple = Property(default=(0.0, 0.0, 0.0), doc="Of the array, in metres.")
    boresight_deg: float = Property(default=0.0, doc="Compass direction of forward. It overrules bearing_deg.")
    range_sigma_m: float = Property(default=None, doc="If given, range_m is measured with this error, not its own.")
    use_range: bool = Property(default=True, doc="Measure range_m, where the report gives its error bar.")
    use_range_rate: bool = Property(default=True, doc="Likewise velocity_mps, with a range and unless it is folded.")
    velocity_mapping: tuple = Property(default=None, doc="Where their rates lie. Default: each after its own.")
    pulse_rate_hz: float = Property(default=None, doc="Gives times to reports that have no time_ns.")
    start_time: datetime = Property(default=_EPOCH, doc="The time of pulse 0 of such reports.")

    @BufferedGenerator.generator_method
    def detections_gen(self) -> Iterator[tuple[datetime, set[Detection]]]:
        records = read_reports(self.reports) if isinstance(self.reports, str | os.PathLike) else self.reports
        for time, dwell in groupby(map(_as_report, records), self._time):
            yield time, {self._detection(time, report, target) for report in dwell for target in report.targets}

    def _time(self, report: Report) -> datetime:
        if report.time_ns is not None:
            return _EPOCH + timedelta(microseconds=report.time_ns // 1000)
        if not self.pulse_rate_hz:
            raise InputError("These reports have no time_ns, and a tracker needs times. Give pulse_rate_hz.")
        return self.start_time + timedelta(seconds=report.first_pulse / self.pulse_rate_hz)

    def _radial(self, report: Report) -> list[tuple[float, float]]:
        """The range and then its rate, as far as they are measured, each with its error bar."""
        if self.range_sigma_m is not None and report.range_m is None:
            raise InputError("range_sigma_m is given, but these reports have no range_m. Leave it out.")
        sigma_m = self.range_sigma_m or (report.sigma_range_m if self.use_range else None)
        if report.range_m is None or sigma_m is None or "folded_range" in report.flags:
            return []
        rate, sigma_mps = report.velocity_mps, report.sigma_velocity_mps
        if rate is None or sigma_mps is None or "folded_speed" in report.flags or not self.use_range_rate:
            return [(report.range_m, sigma_m)]
        return [(report.range_m, sigma_m), (rate, sigma_mps)]

    def _detection(self, time: datetime, report: Report, target: Target) -> Detection:
        if target.azimuth_deg is None:
            raise InputError("These reports are from a line on end, which gives no bearing for Stone Soup to track.")
        is_placed = target.bearing_deg is not None and not self.boresight_deg
        bearing_deg = target.bearing_deg if is_placed else self.boresight_deg + target.azimuth_deg
        vector = [Bearing(math.radians(90 - (bearing_deg or 0.0)))]
        if target.elevation_deg is not None:
            vector.insert(0, Elevation(math.radians(target.elevation_deg)))
        angles, radial = len(vector), self._radial(report)
        axes, covariance = angles + 1, np.pad(angle_covariance(target), (0, len(radial)))
        for place, (value, sigma) in enumerate(radial, angles):
            vector.append(value)
            covariance[place, place] = sigma**2
        mapping, rates = tuple(self.mapping or (0, 2, 4))[:axes], {}
        if len(radial) == 2:
            rates = {"velocity_mapping": tuple(self.velocity_mapping or np.add(mapping, 1).tolist())[:axes]}
        model = _MODELS[angles, len(radial)](
            ndim_state=self.ndim_state or 2 * axes,
            mapping=mapping,
            noise_covar=covariance,
            translation_offset=StateVector([*self.position, 0.0][:axes]),
            **rates,
        )
        metadata = {key: getattr(report, key) for key in ("stream", "cell", "range_m", "velocity_mps", "flags")}
        metadata |= {"snr_db": target.snr_db, "track": target.track}
        return Detection(StateVector(vector), timestamp=time, measurement_model=model, metadata=metadata)
