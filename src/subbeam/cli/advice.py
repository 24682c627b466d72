"""What to tell a user whose reports do not fit the array."""

from subbeam.cli.output import note

_WORRYING_SHARE = 0.3


class FitAdvice:
    """Counts the reports that have targets, and those of them that are flagged `poor_fit` or `max_targets`."""

    def __init__(self) -> None:
        self._occupied = self._poor = self._full = 0

    def add(self, records: list[dict]) -> None:
        for record in records:
            poor = "poor_fit" in record["flags"]
            self._occupied += poor or record["count"] > 0
            self._poor += poor
            self._full += "max_targets" in record["flags"]

    def show(self, source: object = "the data") -> None:
        if self._poor and self._poor >= _WORRYING_SHARE * self._occupied:
            note(
                f"{self._poor:,} of {self._occupied:,} reports are flagged poor_fit: {source} does not match the "
                "array. Check the order of the channels (channel_order in an array file), the positions and the "
                "sign convention (--phase-sign). Then give --self-calibrate, or run `subbeam calibrate`. "
                "Clutter sets this flag too: for a pulse radar, give --remove-static --doppler."
            )
        if self._full and self._full >= _WORRYING_SHARE * self._occupied:
            note(
                f"{self._full:,} of {self._occupied:,} reports are flagged max_targets: {source} may hold more "
                "targets than were counted. Raise --max-targets if the array allows it. If a wide jammer or clutter "
                "is the cause, whiten it with --interference or --interference-cells."
            )
