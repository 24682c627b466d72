"""The virtual arrays of TI's evaluation boards. Channel = transmitter slot x receivers + receiver."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.positions import SPEED_OF_LIGHT_MPS
from subbeam.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Board:
    """Where each pair of a transmitter and a receiver lies, seen from behind the board, and how it is fed.

    Attributes:
        places: (transmitters x receivers, 2) in steps of the pitch, to the right and up.
        signs: (transmitters x receivers,) -1 for a pair with one antenna that is fed from its other side.
        pitch_mm: None where TI gives the spacing only as half a wavelength.
        sending: (transmitters, 2) their own places, where it is known how they lie to the receivers. Otherwise the
            two groups are taken to have one centre.
    """

    name: str
    places: np.ndarray
    signs: np.ndarray
    pitch_mm: float | None
    receivers: int = 4
    sending: np.ndarray | None = None

    def pairs(self, transmitters: Sequence[int], receivers: Sequence[int]) -> list[int]:
        pairs = [transmitter * self.receivers + receiver for transmitter in transmitters for receiver in receivers]
        if max(pairs) >= len(self.places) or max(receivers) >= self.receivers:
            raise InputError(
                f"The radar's setup uses TX{max(transmitters) + 1} and RX{max(receivers) + 1}, and {self.name} has too "
                "few antennas for that. Name the board with --array."
            )
        return pairs

    def array(self, transmitters: Sequence[int] = (), receivers: Sequence[int] = ()) -> Array:
        """With these antennas in this order, or else all; at the frequency where the pitch is half a wavelength."""
        pairs = self.pairs(
            transmitters or range(len(self.places) // self.receivers), receivers or range(self.receivers)
        )
        positions, signs = self.places[pairs] / 2, self.signs[pairs]
        slots = np.array(pairs) // self.receivers
        sending = self.places[slots * self.receivers] / 2 if self.sending is None else self.sending[slots] / 2
        return Array(
            positions - positions.mean(axis=0),
            name=self.name,
            transmitters=sending - (sending.mean(axis=0) if self.sending is None else positions.mean(axis=0) / 2),
            gains=None if (signs == 1).all() else signs,
            frequency_hz=SPEED_OF_LIGHT_MPS / (2e-3 * self.pitch_mm) if self.pitch_mm else None,
        )


_CASCADE = "mmwcas-rf-evm"
_Antennas = Sequence[tuple[float, float, int]]


def _board(name: str, transmitters: _Antennas, receivers: _Antennas, pitch_mm: float | None) -> Board:
    """Each antenna is a column, a row and a sign. TI counts right and down on the board's face, which is our left."""
    sending, receiving = np.array(transmitters, float)[:, None], np.array(receivers, float)
    places, signs = -(sending + receiving)[..., :2], (sending * receiving)[..., 2]
    return Board(name, places.reshape(-1, 2), signs.ravel(), pitch_mm, len(receivers))


def _cascade() -> Board:
    """As in TI's MATLAB example for it, whose places run to the right and up, and are half wavelengths at 76.8 GHz."""
    sending = np.array([(11, 6), (10, 4), (9, 1), *((column, 0) for column in range(32, -1, -4))], float)
    receiving = np.array([(first + step, 0) for first in (11, 50, 46, 0) for step in range(4)], float)
    places = (sending[:, None] + receiving).reshape(-1, 2)
    return Board(_CASCADE, places, np.ones(len(places)), SPEED_OF_LIGHT_MPS / (2 * 76.8e6), len(receiving), sending)


# Places and the 60 GHz pitches are those of antenna_geometry.c in TI's mmWave SDK, and of the antGeometry lines in the
# demonstrations for later devices. Signs are those of their compRangeBiasAndRxChanPhase lines.
_ROW = [(column, 0, 1) for column in range(4)]
_ONE_RAISED = [(0, 1, 1), (2, 0, 1), (4, 1, 1)]
# The SDK gives no pitch for the 77 to 81 GHz boards. This is half a wavelength in the middle of that band.
_MID_BAND_MM = 1.9
_LOW_POWER = [(0, 0, 1), (1, 0, -1)], [(0, 0, 1), (1, -1, -1), (2, 0, 1)]
BOARDS = {
    board.name: board
    for board in (
        *(_board(f"awr{part}boost", _ONE_RAISED, _ROW, _MID_BAND_MM) for part in (1243, 1443, 1843, 2243)),
        _board("awr1642boost", [(0, 0, 1), (4, 0, 1)], _ROW, _MID_BAND_MM),
        _board("awr1843aop", [(0, row, 1) for row in range(3)], _ROW[::-1], _MID_BAND_MM),
        _board("awr2944", [(0, 1.6, 1), (2, 0, 1), (4, 1.6, 1), (8, 1.6, 1)], _ROW, None),
        _board("iwr6843isk", _ONE_RAISED, _ROW, 2.5),
        _board("iwr6843aop", [(0, 0, 1), (2, 2, 1), (0, 2, 1)], [(1, 1, 1), (1, 0, -1), (0, 1, 1), (0, 0, -1)], 2.5),
        _board("iwr6843ods", [(0, 0, 1), (2, 0, 1), (2, 2, 1)], [(0, 0, 1), (0, 1, -1), (1, 1, -1), (1, 0, 1)], 2.426),
        _board("iwrl1432boost", *_LOW_POWER, None),
        _board("iwrl6432boost", *_LOW_POWER, 2.418),
        _board(
            "awrl6844",
            [(2, 0, -1), (0, 0, 1), (0, 2, -1), (2, 2, 1)],
            [(0, 0, 1), (0, 1, 1), (1, 1, 1), (1, 0, 1)],
            2.54,
        ),
        _cascade(),
    )
}


def board_name(text: str) -> str | None:
    """The key of `BOARDS` for a name such as `IWR1843BOOST`, `ti-awr1642` or `IWR6843ISK-ODS`."""
    plain = re.sub(r"[\s_-]", "", text.lower()).removeprefix("ti").removesuffix("evm").replace("iskods", "ods")
    if plain in ("mmwcas", "mmwcasrf"):
        return _CASCADE
    if not re.match("[aix]wr", plain):
        return None
    return next((name for name in BOARDS if name[1:] in (plain[1:], plain[1:] + "boost", plain[1:] + "isk")), None)
