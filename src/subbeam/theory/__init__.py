"""Bounds and predicted performance. docs/predicting.md has examples.

case = subbeam.theory.Case.row("elan-21l", separation_bw=0.5, snr_db=5)
subbeam.theory.right_count(case, dwell=20), subbeam.theory.bound_bw(case, pulses=20)
"""

from subbeam.theory.accuracy import best_gain, bound, bound_bw, curvature, tracker_variance
from subbeam.theory.case import Case
from subbeam.theory.counts import right_count
from subbeam.theory.heights import height_errors
from subbeam.theory.needs import needed_dwell, needed_separation_bw, needed_snr_db

__all__ = [
    "Case",
    "best_gain",
    "bound",
    "bound_bw",
    "curvature",
    "height_errors",
    "needed_dwell",
    "needed_separation_bw",
    "needed_snr_db",
    "right_count",
    "tracker_variance",
]
