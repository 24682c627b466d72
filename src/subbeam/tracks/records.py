"""What the kernels write down for each entry of the `track` topic."""

import numpy as np

from subbeam.reports.track_state import STATES
from subbeam.tracks.pose import POSE

NEW, SEEN, COASTING, ENDED = map(STATES.index, ("new", "seen", "coasting", "ended"))
ENTRY = np.dtype(
    [
        *((name, np.int64) for name in ("track", "lineage", "state", "first_pulse", "time_ns", "born_pulse")),
        *((name, np.int64) for name in ("cell", "flags")),
        ("target", np.int64),  # its latest, counted through the stream
        ("snr_db", np.float64),
        ("frequency_hz", np.float64),
        ("heading_deg", np.float64),
        ("site", np.float64, 3),
        ("direction", np.float64, 2),  # u and v
        ("sigma", np.float64, 2),
        ("azimuth", np.float64),  # in radians, where the track may lie behind the array; else NaN
    ],
    align=True,
)
# Of a track with a range in metres. Without one, `range_m` is NaN.
ESTIMATE = np.dtype(
    [
        ("mean", np.float64, 6),  # east, north and up from the array; then the velocity over the ground
        ("covariance", np.float64, (6, 6)),
        *((name, np.float64) for name in ("range_m", "sigma_range_m", "extent_m")),
        *((name, np.float64) for name in ("velocity_mps", "sigma_velocity_mps")),  # NaN until known
        ("since_first_pulse_s", np.float64),  # from the start of the dwell to the time of this estimate
        ("pose", POSE),
    ],
    align=True,
)
# A track's present visit.
VISIT = np.dtype(
    [
        ("entry", ENTRY),  # of the sighting that was nearest to the middle of the beam
        *((name, np.float64) for name in ("time", "off_beam")),  # of that sighting
        ("latest", np.float64),  # the time of the last one
        ("expected", np.float64),  # when the beam should be on it, for the visit that has no entry yet
        ("closed_until", np.float64),  # sightings before this belong to a visit that has had its entry
        ("is_seen", np.bool_),
        ("is_announced", np.bool_),
    ],
    align=True,
)
