"""Tells a radar's rests between bursts from lost pulses, where both show as a skip in the pulse numbers."""

from subbeam.core.blocks import PulseBlock

_LONGEST_FIRST_BURST_DWELLS = 4
_ALIKE = 0.02  # of the period from one burst to the next


class Rests:
    """Of one stream. Only a pulse radar that gives `time_ns` can rest.

    A skip is a rest if it repeats the last one after as many pulses, or if every block so far has been a short burst
    with a skip after it. Where the bursts have been regular, a skip that spans whole periods has lost those bursts.
    """

    def __init__(self) -> None:
        self._pulses = 0  # since the last skip
        self._is_burst_by_burst, self._is_regular = True, False
        self._last = (0, 0)  # the pulses before the last skip, and its length

    def is_expected(self, skipped: int) -> bool:
        return self._is_regular and skipped <= 2 * self._last[1]

    def lost_before(self, block: PulseBlock, skipped: int, dwell: int) -> int:
        """How many of the `skipped` pulse numbers before a block stand for lost pulses. Show it every block."""
        if not len(block.samples):
            return skipped
        pulses = self._pulses
        self._pulses = len(block.samples) + (0 if skipped else pulses)
        if not (skipped and pulses):
            self._is_burst_by_burst &= not pulses
            return skipped
        self._is_burst_by_burst &= pulses <= _LONGEST_FIRST_BURST_DWELLS * dwell
        is_radar = block.sweep is None and (block.samples.shape[1] > 1 or "range_m" in block.cell_labels)
        if block.time_ns is None or not is_radar:
            return skipped
        periods = (pulses + skipped) / (sum(self._last) or 1)
        is_in_step = pulses == self._last[0] and abs(periods - round(periods)) < _ALIKE
        if is_in_step and self._is_regular and round(periods) > 1:
            return (round(periods) - 1) * pulses
        self._last, self._is_regular = (pulses, skipped), is_in_step and round(periods) == 1
        return 0 if self._is_regular or self._is_burst_by_burst else skipped
