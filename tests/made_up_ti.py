"""A TI radar's chirps from the physics of a sweep, and a DCA1000 that sends them on this host."""

import json
import socket
import struct
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.io
from made_up_files import LIGHT_MPS, ti_words
from trials import gaussian

import subbeam

PAYLOAD = 1456
# Columns and rows as TI's antenna_geometry.c gives them for the boards with a row of eight.
BOOST = [(0, 1), (2, 0), (4, 1)], [(0, 0), (1, 0), (2, 0), (3, 0)]


class Reflector(NamedTuple):
    range_m: float  # in the middle of the first frame
    speed_mps: float = 0.0
    azimuth_deg: float = 0.0
    elevation_deg: float = 0.0
    amplitude: complex = 100.0


@dataclass(frozen=True)
class Sweep:
    transmitters: tuple = (0, 2)
    loops: int = 32
    samples: int = 64
    start_ghz: float = 77.0
    slope_mhz_per_us: float = 30.0
    rate_ksps: int = 1600
    idle_us: float = 10.0
    frame_ms: float = 50.0
    antennas: tuple = BOOST
    pitch_mm: float = 1.9

    @property
    def chirp_s(self):
        return (self.idle_us + 50) * 1e-6

    @property
    def hertz(self):
        """(samples,) the sweep at each sample."""
        return self.start_ghz * 1e9 + self.slope_mhz_per_us * 1e12 * (
            6e-6 + np.arange(self.samples) / self.rate_ksps / 1e3
        )

    @property
    def fastest_mps(self):
        """The unambiguous speed."""
        return LIGHT_MPS / self.hertz.mean() / (4 * len(self.transmitters) * self.chirp_s)

    @property
    def bin_m(self):
        return LIGHT_MPS / (2 * self.samples * (self.hertz[1] - self.hertz[0]))

    def cfg(self, path, more="", frames=0):
        lines = [
            "channelCfg 15 7 0\nadcCfg 2 1\nadcbufCfg -1 0 0 1 1",
            f"profileCfg 0 {self.start_ghz} {self.idle_us} 6 50 0 0 {self.slope_mhz_per_us} 1 {self.samples} "
            f"{self.rate_ksps} 0 0 30",
            *(f"chirpCfg {slot} {slot} 0 0 0 0 0 {1 << tx}" for slot, tx in enumerate(self.transmitters)),
            f"frameCfg 0 {len(self.transmitters) - 1} {self.loops} {frames} {self.frame_ms} 1 0",
            more,
        ]
        path.write_text("\n".join(lines))
        return path

    def chirps(self, reflectors, frames=1, noise=10.0, seed=0):
        """(frames, loops, slots, receivers, samples): each sample's phase is its frequency times its own delay."""
        sending, receiving = (np.array(each, float) for each in self.antennas)
        places_m = -(sending[list(self.transmitters), None] + receiving) * self.pitch_mm / 1e3
        places_m -= places_m.mean(axis=(0, 1))
        slots = len(self.transmitters)
        chirp_s = (np.arange(self.loops * slots).reshape(-1, slots, 1, 1) - self.loops * slots / 2) * self.chirp_s
        within_s = chirp_s + np.arange(self.samples) / self.rate_ksps / 1e3
        cube = noise * gaussian(np.random.default_rng(seed), frames, self.loops, slots, len(receiving), self.samples)
        turns = 2j * np.pi * self.hertz / LIGHT_MPS
        for each in reflectors:
            azimuth, elevation = np.radians([each.azimuth_deg, each.elevation_deg])
            across = np.exp(-turns * (places_m @ [np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])[..., None])
            first = each.amplitude * np.exp(2 * turns * (each.range_m + each.speed_mps * within_s)) * across
            for frame in range(frames):
                cube[frame] += first * np.exp(2 * turns * each.speed_mps * frame * self.frame_ms / 1e3)
        return cube

    def words(self, *arguments, **options):
        return ti_words(self.chirps(*arguments, **options))


# Three transmitters at 30 frames a second, which fills nearly half of a gigabit link.
BUSY = Sweep((0, 2, 1), loops=128, samples=256, rate_ksps=6400, frame_ms=33.333)


def crowd(sweep, count=40, seed=0):
    """Reflectors at ranges of their own. Half of them stand still."""
    rng = np.random.default_rng(seed)
    ranges_m = np.linspace(0.04, 0.94, count) * sweep.samples * sweep.bin_m + rng.uniform(0, sweep.bin_m, count)
    speeds_mps = rng.uniform(-0.9, 0.9, count) * sweep.fastest_mps * (np.arange(count) % 2)
    angles = rng.uniform(-50, 50, count), rng.uniform(-15, 15, count)
    return [
        Reflector(*each) for each in zip(ranges_m, speeds_mps, *angles, 10 ** rng.uniform(0.3, 2, count), strict=True)
    ]


def echoes(path, **options):
    """The reports that have targets. A small alpha keeps chance ghosts out of the tests."""
    return [report for report in subbeam.resolve_file(path, **{"alpha": 1e-3, **options}) if report.count]


def packets(words, first_byte=0):
    data = words.tobytes()
    return [
        struct.pack("<I", (first_byte + start) // PAYLOAD + 1)
        + (first_byte + start).to_bytes(6, "little")
        + data[start : start + PAYLOAD]
        for start in range(0, len(data), PAYLOAD)
    ]


def free_udp_port():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def send(port, datagrams, per_s=20_000, meanwhile=time.sleep):
    """In bursts that any socket's buffer holds."""
    began_s = time.perf_counter()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as card:
        card.connect(("127.0.0.1", port))
        for index, datagram in enumerate(datagrams):
            while index % 64 == 0 and (wait_s := began_s + index / per_s - time.perf_counter()) > 0:
                meanwhile(wait_s)
            card.send(datagram)


def with_bursts(cube, amplitude, share, seed=0, length=8):
    """Another radar's sweep crosses the band in that share of the chirps, each time elsewhere, from one direction."""
    rng, cube = np.random.default_rng(seed), cube.copy()
    across, times = np.exp(1.3j * np.arange(cube.shape[3]))[:, None], np.arange(length) - length / 2
    for chirp in cube.reshape(-1, *cube.shape[3:]):
        if rng.random() < share:
            start, phase = rng.integers(chirp.shape[1] - length), np.pi * (times**2 / length + 2 * rng.random())
            chirp[:, start : start + length] += amplitude * across * np.exp(1j * phase)
    return cube


def roadside(speed_mps, count=12, seed=0, right_mps=0.0, farthest_m=7.0):
    """Fixed reflectors, as a board that moves sees them."""
    rng = np.random.default_rng(seed)
    ranges_m, azimuths = np.linspace(1.5, farthest_m, count), rng.uniform(-1, 1, count)
    speeds_mps = -speed_mps * np.cos(azimuths) - right_mps * np.sin(azimuths)
    return [
        Reflector(*each, 0, 10 ** rng.uniform(1, 2))
        for each in zip(ranges_m, speeds_mps, np.degrees(azimuths), strict=True)
    ]


@dataclass(frozen=True)
class Cascade:
    """TI's four-chip board. Each sample's phase is its frequency times the exact two-way delay."""

    loops: int = 16
    samples: int = 128
    slope_mhz_per_us: float = 79.0
    rate_ksps: float = 4000.0
    delay_bins: float = 0.6  # the spread of the chips' delays
    receivers_at: tuple = (0.0, 0.0)  # in half wavelengths from where TI's table has them

    @property
    def hertz(self):
        return 77e9 + self.slope_mhz_per_us * 1e12 * (6e-6 + np.arange(self.samples) / self.rate_ksps / 1e3)

    @property
    def bin_m(self):
        return LIGHT_MPS / (2 * self.samples * (self.hertz[1] - self.hertz[0]))

    @property
    def faults(self):
        """(12, 16) each pair's gain at the first sample, and its delay in range bins."""
        rng = np.random.default_rng(7)
        gains = np.outer(*(10 ** rng.normal(0, 0.05, n) * np.exp(2j * np.pi * rng.random(n)) for n in (12, 16)))
        sending, receiving = rng.uniform(-1, 1, (2, 4)) * self.delay_bins
        return gains, sending.repeat(3)[:, None] + receiving.repeat(4)

    def chirps(self, reflectors, noise=10.0, seed=0):
        """(loops, slots, samples, receivers) of one frame. The twelfth transmitter sends first."""
        pitch_m = LIGHT_MPS / 76.8e9 / 2
        sending = np.array([(11, 6), (10, 4), (9, 1), *((x, 0) for x in range(32, -1, -4))])[::-1]
        receiving = np.array([(x + step, 0) for x in (11, 50, 46, 0) for step in range(4)]) + self.receivers_at
        centre = (sending.mean(axis=0) + receiving.mean(axis=0)) / 2
        sending, receiving = (np.pad(each - centre, [(0, 0), (0, 1)]) * pitch_m for each in (sending, receiving))
        times_s = (np.arange(self.loops * 12).reshape(-1, 12, 1, 1) - 6 * self.loops) * 45e-6
        cube = 0
        for each in reflectors:
            azimuth, elevation = np.radians([each.azimuth_deg, each.elevation_deg])
            ray = [np.sin(azimuth) * np.cos(elevation), np.sin(elevation), np.cos(azimuth) * np.cos(elevation)]
            places = (each.range_m + each.speed_mps * (times_s if each.speed_mps else times_s[:1])) * np.array(ray)
            paths_m = np.linalg.norm(places - sending[:, None], axis=-1) + np.linalg.norm(places - receiving, axis=-1)
            cube = cube + each.amplitude * np.exp(2j * np.pi / LIGHT_MPS * self.hertz[:, None] * paths_m[:, :, None])
        gains, bins = (each[::-1, None] for each in self.faults)
        cube = cube * gains * np.exp(2j * np.pi * bins * np.arange(self.samples)[:, None] / self.samples)
        return cube + noise * gaussian(np.random.default_rng(seed), self.loops, 12, self.samples, 16)

    def write(self, folder, frames, part=0):
        """The chips' files, with room to spare as the recorder leaves it, the setup and the calibration."""
        folder.mkdir(exist_ok=True)
        words = [np.round(each.astype(np.complex64).view(np.float32)).astype("<i2") for each in frames]
        for chip, name in enumerate(("master", "slave1", "slave2", "slave3")):
            data = b"".join(each[..., 8 * chip : 8 * chip + 8].tobytes() for each in words)
            (folder / f"{name}_{part:04}_data.bin").write_bytes(data + bytes(len(data) // len(words) + 100))
            (folder / f"{name}_{part:04}_idx.bin").write_bytes(struct.pack("<4IQ", 0, 0, 0, len(words), len(data)))
        (folder / "a.mmwave.json").write_text(json.dumps({"mmWaveDevices": list(map(self._device, range(4)))}))
        gains, bins = self.faults
        step = self.samples * 4 / (5 * 512)
        off_peak = bins - np.round(bins / step) * step  # which turns the phase that TI's transform finds
        scipy.io.savemat(
            folder / "calibrateResults_high.mat",
            {  # taken with half the slope, at twice the rate and with 512 samples
                "calibResult": {
                    "PeakValMat": 5e4 * gains * np.exp(1j * np.pi * off_peak),
                    "RangeMat": 420 + np.round(bins / step),
                    "Rx_fft": np.zeros((5 * 512, 16, 12), np.int8),
                },
                "params": {"Slope_MHzperus": self.slope_mhz_per_us / 2, "Sampling_Rate_sps": 2e3 * self.rate_ksps},
            },
        )
        return folder

    def _device(self, chip):
        profile = {
            **{"profileId": 0, "startFreqConst_GHz": 77.0, "idleTimeConst_usec": 5.0, "adcStartTimeConst_usec": 6.0},
            **{"rampEndTime_usec": 40.0, "freqSlopeConst_MHz_usec": self.slope_mhz_per_us},
            **{"numAdcSamples": self.samples, "digOutSampleRate": self.rate_ksps},
        }
        chirps = [
            {"chirpStartIdx": slot, "chirpEndIdx": slot, "profileId": 0, "txEnable": hex(0x800 >> slot >> 3 * chip & 7)}
            for slot in range(12)
        ]
        frame = {"chirpStartIdx": 0, "chirpEndIdx": 11, "numLoops": self.loops, "numFrames": 0}
        radio = {
            "rlChanCfg_t": {"rxChannelEn": "0xF", "txChannelEn": "0x7"},
            "rlAdcOutCfg_t": {"fmt": {"b2AdcBits": 2, "b2AdcOutFmt": 1}},
            "rlProfiles": [{"rlProfileCfg_t": profile}],
            "rlChirps": [{"rlChirpCfg_t": each} for each in chirps],
            "rlFrameCfg_t": frame | {"framePeriodicity_msec": 100.0},
        }
        return {"mmWaveDeviceId": chip, "rfConfig": radio}
