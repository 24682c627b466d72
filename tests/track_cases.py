"""Skies seen from arrays that turn, drive and change their bursts, with the truth kept for the tracks' errors."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

import subbeam
from subbeam.core.earth import geodetic
from subbeam.reports.table import ReportTable

LIGHT_MPS = 299_792_458.0
EPOCH_NS = 1_700_000_000 * 10**9
SITE = (54.1, 11.3, 40.0)
LINE = subbeam.Array((np.arange(12) - 5.5) / 2, frequency_hz=3e9)
PLANE = subbeam.Array([(x / 2, y / 2) for x in range(-2, 2) for y in range(-2, 2)], frequency_hz=3e9, tilt_deg=10)
RING = subbeam.Array(0.33 * np.exp(2j * np.pi * np.arange(5) / 5).view(float).reshape(-1, 2), mount="level")


@dataclass
class Mover:
    """East, north and up from the first site. It turns left at `turn_deg_per_s` from `turn_s` on."""

    start_m: tuple
    velocity_mps: tuple = (0, 0, 0)
    snr_db: float = 5.0
    turn_deg_per_s: float = 0.0
    turn_s: float = 0.0

    @classmethod
    def at(cls, range_m, bearing_deg, velocity_mps=(0, 0, 0), up_m=0.0, **more):
        bearing = np.radians(bearing_deg)
        return cls((range_m * np.sin(bearing), range_m * np.cos(bearing), up_m), velocity_mps, **more)

    def state(self, time_s):
        """(..., 6)."""
        time_s, rate = np.asarray(time_s, float), np.radians(self.turn_deg_per_s) or 1e-12
        turning_s, level = np.maximum(time_s - self.turn_s, 0), complex(*self.velocity_mps[:2])
        place = complex(*self.start_m[:2]) + level * (
            time_s - turning_s + np.expm1(1j * rate * turning_s) / (1j * rate)
        )
        velocity, climb = level * np.exp(1j * rate * turning_s), self.velocity_mps[2] + 0 * time_s
        return np.stack(
            [place.real, place.imag, self.start_m[2] + climb * time_s, velocity.real, velocity.imag, climb], -1
        )


STILL = Mover((0, 0, 0))


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)


def bursts(
    movers,
    count,
    *,
    array=LINE,
    pulses=16,
    rates_hz=(2000.0,),
    frequencies_hz=(None,),
    idle_s=0.0,
    range_m=None,
    heading_deg=None,
    carrier=None,
    beam_deg=None,
    jammer_deg=None,
    folds=False,
    seed=0,
):
    """Yields each burst's samples and keys. `heading_deg` is a function of the time, and `carrier` a `Mover`."""
    rng, start_s = np.random.default_rng(seed), 0.0
    for burst in range(count):
        rate_hz, frequency_hz = rates_hz[burst % len(rates_hz)], frequencies_hz[burst % len(frequencies_hz)]
        tuned, times_s = array.tuned(frequency_hz), start_s + np.arange(pulses) / rate_hz
        heading = np.radians(heading_deg(times_s) if heading_deg else 0 * times_s)
        frame = array.mounting._replace(heading_deg=0).frame()

        def seen(offset_m, tuned=tuned, heading=heading, frame=frame):
            turned = (offset_m[:, 0] + 1j * offset_m[:, 1]) * np.exp(1j * heading)
            towards = np.column_stack([turned.real, turned.imag, offset_m[:, 2]])
            u, v, w = frame @ (towards / np.linalg.norm(towards, axis=1, keepdims=True)).T
            off_deg = np.degrees(np.arctan2(turned.real, turned.imag))
            gain = np.exp(-1.39 * (off_deg / beam_deg) ** 2) if beam_deg else 1.0
            return tuned.steering(u, v) * (w >= 0)[:, None], gain

        samples = noise(rng, pulses, 1 if range_m is None else len(range_m), array.channels)
        for mover in movers:
            offset_m = (mover.state(times_s) - (carrier or STILL).state(times_s))[:, :3]
            (response, gain), distance_m = seen(offset_m), np.linalg.norm(offset_m, axis=1)
            echo = (10 ** (mover.snr_db / 20) * gain * np.exp(2j * np.pi * rng.random(pulses)))[:, None]
            if range_m is not None:
                folded_m = distance_m % (LIGHT_MPS / 2 / rate_hz) if folds else distance_m
                cells = (range_m - folded_m[:, None]) / (range_m[1] - range_m[0])
                phase = np.exp(-4j * np.pi * distance_m * tuned.frequency_hz / LIGHT_MPS)
                echo = abs(echo) * phase[:, None] * np.exp(-1.39 * cells**2)
            samples += echo[:, :, None] * response[:, None]
        if jammer_deg is not None:
            response, _ = seen(np.tile(Mover.at(1, jammer_deg).start_m, (pulses, 1)))
            samples += 20 * noise(rng, *samples.shape[:2], 1) * response[:, None]
        keys = {"time_ns": EPOCH_NS + round(start_s * 1e9), "pulse_rate_hz": rate_hz, "frequency_hz": frequency_hz}
        keys |= {"range_m": range_m, "heading_deg": heading_deg and float(heading_deg(start_s)) % 360}
        yield samples, keys | {"site": carrier and np.array(geodetic(SITE, *carrier.state(start_s)[:3]))}
        start_s += pulses / rate_hz + idle_s


def pushed(blocks, array=LINE, dwell=16, **settings):
    resolver = subbeam.Resolver(array, dwell=dwell, **settings)
    tables = [resolver.push(samples, **keys).published() for samples, keys in blocks]
    return ReportTable.concatenate([*tables, resolver.finish()])


def by_track(entries):
    tracks = defaultdict(list)
    for entry in entries:
        tracks[entry.track].append(entry)
    return list(tracks.values())


def seconds(entry):
    return (entry.time_ns - EPOCH_NS) / 1e9


def state_of(entry):
    """The places in a `Mover.state` of what the entry knows, and its values."""
    values = entry.x_m, entry.y_m, entry.z_m, entry.velocity_east_mps, entry.velocity_north_mps, entry.velocity_up_mps
    known = [place for place, value in enumerate(values) if value is not None]
    return known, np.array([values[place] for place in known])


def normalised_square(entry, truth):
    """The squared error under the entry's covariance, for each of its dimensions."""
    known, values = state_of(entry)
    error = values - truth[known]
    return error @ np.linalg.solve(entry.covariance, error) / len(known)


def nearest(movers, entry, carrier=STILL):
    """The true state, from the array, of the mover that the entry is nearest to."""
    shift = carrier.state(seconds(entry)) * [1, 1, 1, 0, 0, 0]
    states = [mover.state(seconds(entry)) - shift for mover in movers]
    return min(states, key=lambda state: np.hypot(state[0] - entry.x_m, state[1] - entry.y_m))


def turning_antenna(turns, seed=0, ranged=True, jammer_deg=60, **more):
    """Three aircraft and a jammer, round a line that turns at 90 degrees a second."""
    movers = [
        Mover.at(9000, 40, (-60, 30, 0)),
        Mover.at(11_000, 165, (40, 50, 0)),
        Mover.at(7000, 310, (10, 45, 0), snr_db=0),
    ]
    scene = {"range_m": 4000 + 600.0 * np.arange(16), "jammer_deg": jammer_deg} if ranged else {}
    turning = {"heading_deg": lambda time_s: 7 + 90 * time_s, "beam_deg": 10, "idle_s": 0.0173}
    blocks = bursts(movers, round(turns * 4 / 0.0253), seed=seed, **scene, **turning)
    return movers, pushed(blocks, doppler=ranged, **more)


def turning_vehicle(seed=0, pulses=200):
    """A transmitter at 75 degrees, heard by a ring on a car that drives straight, turns twice round and back."""

    def heading_deg(time_s):
        return 30 * np.interp(time_s, [0, 2, 26, 32], [0, 0, 24, 18])

    blocks = bursts(
        [Mover.at(1e6, 75, up_m=1e4, snr_db=0)],
        70_000 // pulses,
        array=RING,
        pulses=pulses,
        heading_deg=heading_deg,
        seed=seed,
    )
    return pushed(blocks, RING, dwell=pulses)


def three_rates(aircraft, count=45, seed=0, **more):
    """Aircraft out to 95 km in one part of the sky, under bursts whose ranges fold at 16 to 21 km."""
    rng = np.random.default_rng(seed + 1000)
    movers = [
        Mover.at(rng.uniform(20e3, 95e3), rng.uniform(-25, 25), (*rng.uniform(-230, 230, 2), 0))
        for _ in range(aircraft)
    ]
    rates_hz, idle_s = (7100.0, 8000.0, 9400.0), 0.08

    def blocks():
        scene = {"range_m": 150.0 * np.arange(140), "rates_hz": rates_hz, "idle_s": idle_s, "folds": True}
        for samples, keys in bursts(movers, count, pulses=32, seed=seed, **scene):
            cells = int(LIGHT_MPS / 2 / keys["pulse_rate_hz"] / 150)
            yield samples[:, :cells], keys | {"range_m": keys["range_m"][:cells]}

    return movers, pushed(blocks(), dwell=32, doppler=True, max_range_m=100_000, **more)


def straight_flights(seed, array=LINE, doppler=True, count=120, idle_s=0.092, **flying):
    rng = np.random.default_rng(seed + 2000)
    up = not array.is_line
    movers = [
        Mover.at(start_m, rng.uniform(-30, 30), rng.uniform(-60, 60, 3) * [1, 1, 0.1 * up], 500.0 * up, **flying)
        for start_m in (5700, 7000)
    ]
    blocks = bursts(movers, count, array=array, range_m=4800 + 100.0 * np.arange(32), idle_s=idle_s, seed=seed)
    return movers, pushed(blocks, array, doppler=doppler)


def mean_normalised_square(runs, carrier=STILL):
    squares = [
        normalised_square(entry, nearest(movers, entry, carrier))
        for movers, reports in runs
        for entry in reports.tracks()
        if entry.state in ("new", "seen")
    ]
    return float(np.mean(squares))
