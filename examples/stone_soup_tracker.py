"""Follows two moving targets, half a beamwidth apart, with a Stone Soup tracker fed from subbeam's reports.

Needs the stonesoup extra. For a live pipeline, use `subbeam.subscribe()` in place of `simulated_reports()`.
"""

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import ExtendedKalmanUpdater

import subbeam

PULSE_RATE_HZ = 200
RANGE_M = 5000


def simulated_reports():
    """Two targets that fly east at 50 m/s, 220 m apart and 5 km north of the array."""
    rng, array = np.random.default_rng(1), subbeam.Array.named("elan-21l")
    seconds = np.arange(2000) / PULSE_RATE_HZ
    east_m = np.array([0, 220]) + 50 * seconds[:, None]

    def gaussian(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    echoes = (2 * gaussian(len(seconds), 2, 1) * array.steering(east_m / np.hypot(east_m, RANGE_M))).sum(axis=1)
    reports = subbeam.resolve(echoes + gaussian(*echoes.shape), array)
    # A recording with range cells gives range_m by itself. Here the range gate is known.
    return [{**report.to_dict(), "range_m": RANGE_M} for report in reports]


def tracker_for(reader):
    predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(1.0)] * 2))
    updater = ExtendedKalmanUpdater(None)  # each detection brings its own model
    associator = GNNWith2DAssignment(DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=4))
    initiator = MultiMeasurementInitiator(
        prior_state=GaussianState(np.zeros((4, 1)), np.diag([0, 100**2, 0, 100**2])),
        deleter=UpdateTimeStepsDeleter(2),
        data_associator=associator,
        updater=updater,
        measurement_model=None,
        min_points=5,
    )
    return MultiTargetTracker(initiator, UpdateTimeStepsDeleter(10), reader, associator, updater)


def main():
    reader = subbeam.StoneSoupReader(simulated_reports(), pulse_rate_hz=PULSE_RATE_HZ, range_sigma_m=30)
    tracks = set()
    for _, current in tracker_for(reader):
        tracks |= current
    for track in sorted(tracks, key=lambda track: track.state_vector[0]):
        print(f"{len(track)} dwells, now {track.state_vector[0]:.0f} m east at {track.state_vector[1]:.0f} m/s")


if __name__ == "__main__":
    main()
