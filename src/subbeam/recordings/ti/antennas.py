"""The array of a TI radar: its board, as named or as the setup gives it away, with the setup's calibration."""

import re
from dataclasses import replace

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.boards import BOARDS, Board, board_name
from subbeam.arrays.chosen_array import adjusted, given_array
from subbeam.arrays.named import is_named
from subbeam.arrays.snapshots import check_channels
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.ti.config import CALIBRATION_LINE, RadarConfig

_BETWEEN_BANDS_HZ = 70e9
_OWN = "the setup's own array"
_BY_PLATFORM = {
    "cascade": "mmwcas-rf-evm",
    "18.*aop": "awr1843aop",
    "aop": "iwr6843aop",
    "ods": "iwr6843ods",
    "r6[48]": "iwr6843isk",
    "r2[9ex]": "awr2944",
    "r12": "awr1243boost",
    "r14": "awr1443boost",
    "r18": "awr1843boost",
    "r22": "awr2243boost",
}


def _factors(config: RadarConfig) -> np.ndarray | None:
    """(transmitters x receivers,) by which TI's software multiplies each pair. A line of zeros is a placeholder."""
    line = config.commands.get(CALIBRATION_LINE)
    parts = line.numbers()[1:] if line else []
    count = len(parts) - len(parts) % (2 * config.device_receivers)
    return np.array(parts[:count]).view(complex) if any(parts[:count]) else None


def _agreement(factors: np.ndarray, board: Board) -> float:
    """How well the factors undo the board's signs. Each transmitter may have any phase of its own."""
    count = min(len(factors), len(board.signs)) // board.receivers * board.receivers
    undone = np.exp(1j * np.angle(factors[:count] * board.signs[:count])) * (factors[:count] != 0)
    return round(float(np.abs(undone.reshape(-1, board.receivers).sum(axis=1)).sum()), 6)


def _likely_board(config: RadarConfig, factors: np.ndarray | None) -> Board:
    commands, is_low_band = config.commands, config.frequency_hz < _BETWEEN_BANDS_HZ
    if commands.get("chirpComnCfg"):
        return BOARDS["awrl6844" if config.device_receivers == 4 else f"iwrl{6432 if is_low_band else 1432}boost"]
    by_use = "awr1642boost" if set(config.transmitters) == {0, 1} else "awr1843boost"
    if 3 in config.transmitters:
        by_use = "awr2944"
    elif is_low_band:
        by_use = "iwr6843isk"
    name = next((name for key, name in _BY_PLATFORM.items() if re.search(key, commands.platform)), by_use)
    if factors is None or not (name.startswith("iwr6843") or not commands.platform):
        return BOARDS[name]
    # The visualizer writes one platform for all three 60 GHz boards, and the signs are the surer evidence.
    best = max((name, "iwr6843ods", "iwr6843aop"), key=lambda each: _agreement(factors, BOARDS[each]))
    is_signed = _agreement(factors, BOARDS[best]) > _agreement(factors, BOARDS["iwr6843isk"])
    return BOARDS[best if is_signed else name]


def _stated_board(config: RadarConfig, like: Board) -> Board | None:
    """The antennas as the setup's own lines place them. What those leave open is as on `like`."""
    commands, signs, pitch_mm = config.commands, None, like.pitch_mm
    spacing, distance = [1.0, 1.0], commands.get("antGeometryDist")
    spacing_mm = distance.numbers() if distance else []
    if line := commands.get("antGeometry0"):
        count = len(line.words)
        x, y, signs = (
            np.array([each.number(pair, "each entry", -999, 999) for pair in range(count)]) if each else None
            for each in (line, commands.last("antGeometry1"), commands.get("antPhaseRot"))
        )
        places = np.column_stack([x, y])  # type: ignore[list-item]
    elif line := commands.get("antGeometryCfg", "antGeometryTX"):
        numbers = line.numbers()
        if line.name.lower() == "antgeometrytx":
            sending, receiving = (
                np.reshape([each.number(index, "each entry", -99, 99) for index in range(8)], (4, 2))
                for each in (line, commands.last("antGeometryRX"))
            )
            numbers = (sending[:, None] + receiving).ravel().tolist()
        count = len(numbers) - len(numbers) % (2 * like.receivers)
        places = np.reshape(numbers[:count], (-1, 2))[:, ::-1]
        # Rows count up and the spacing is in mm on the xWRL devices; down and in wavelengths on the AWR2944.
        if commands.get("chirpComnCfg"):
            places, spacing_mm, pitch_mm = places * (-1, 1), numbers[count:] or spacing_mm, None
        else:
            places, spacing, pitch_mm = -places, [2 * each for each in numbers[count:]] or spacing, None
    else:
        return None
    if spacing_mm:
        pitch_mm, spacing = spacing_mm[0], [each / (spacing_mm[0] or 1) for each in spacing_mm]
    if not len(places) or min(spacing) <= 0 or len(spacing) > 2 or (pitch_mm is not None and pitch_mm < 0.01):
        raise line.wrong("it needs a row and a column for each pair of antennas, and two spacings. Mend that line")
    if signs is None:
        is_like = places.shape == like.places.shape and not np.ptp(places * spacing - like.places, axis=0).any()
        signs = like.signs if is_like else np.ones(len(places))
    return Board(_OWN, places * spacing, signs, pitch_mm, like.receivers)


def _board(config: RadarConfig, factors: np.ndarray | None, notes: list[str]) -> Board:
    likely = _likely_board(config, factors)
    if (stated := _stated_board(config, likely)) is None:
        notes.append(f"Took the antennas to lie as on {likely.name}. For another board, give --array.")
        return likely
    if (stated.signs != 1).any() and config.commands.get("antPhaseRot") and not config.commands.get("antGeometryDist"):
        # The signs tell the board, and so the pitch.
        return replace(stated, pitch_mm=_likely_board(config, stated.signs.astype(complex)).pitch_mm)
    return stated


def _calibrated(array: Array, config: RadarConfig, factors: np.ndarray, board: Board | None, notes: list[str]) -> Array:
    """A measured line holds the board's signs already, or else its radar applied them by antPhaseRot."""
    pairs = [tx * config.device_receivers + rx for tx in config.transmitters for rx in config.receivers]
    if max(pairs) >= len(factors) or not factors[pairs].all():
        notes.append(
            f"The setup's {CALIBRATION_LINE} has no factor for some of the antennas in use, and is not applied."
        )
        return array
    is_measured = not np.isin(factors, (1, -1)).all()
    gains = 1 / factors[pairs]
    if board is not None:
        unsigned = replace(board, signs=np.ones(len(board.signs)))
        if not is_measured and (board.name != _OWN or (board.signs != 1).any()):
            if (factors < 0).any() and abs(np.mean(gains * board.signs[pairs])) < 1:
                notes.append(f"The signs in {CALIBRATION_LINE} are not those of {board.name}. Check --array.")
            return array
        if _agreement(factors, unsigned) > _agreement(factors, board):
            gains = gains * board.signs[pairs]
    if is_measured:
        notes.append(f"Applied the calibration in the setup's {CALIBRATION_LINE}.")
    return array if (gains == 1).all() else replace(array, gains=gains / np.abs(gains).mean())


def radar_array(config: RadarConfig, options: ReadOptions, given: Array | None, notes: list[str]) -> Array:
    """The array at the middle of the sweep. Gains of the user's own take the place of the setup's."""
    factors, board, name = _factors(config), None, board_name(options.array or "")
    if given is None and (name or not (options.array or options.calibration)):
        board = BOARDS[name] if name else _board(config, factors, notes)
        array = board.array(config.transmitters, config.receivers)
    else:
        array = given or given_array(options, config.frequency_hz)  # type: ignore[assignment]
        check_channels(config.channels, array, "The radar's frames", "Give the array that took them, with --array.")
        if is_named(options.array or "") and not options.phase_sign:
            notes.append(
                f"{options.array} is no TI board, and may mirror every direction. Leave out --array, or name the board."
            )
    has_own_gains = (
        options.corrections or options.gains or options.calibration or (not board and array.gains is not None)
    )
    if factors is not None and not has_own_gains:
        array = _calibrated(array, config, factors, board, notes)
    return adjusted(array, options, config.frequency_hz)
