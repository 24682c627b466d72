"""A TI radar's chirps from the physics of a sweep, and a DCA1000 that sends them on this host."""

import socket
import struct
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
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
