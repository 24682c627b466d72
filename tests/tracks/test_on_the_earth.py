"""Sites and headings, and arrays that turn or drive."""

from dataclasses import replace

import numpy as np
import pytest
from track_cases import (
    LINE,
    PLANE,
    SITE,
    Mover,
    bursts,
    by_track,
    mean_normalised_square,
    nearest,
    pushed,
    turning_antenna,
    turning_vehicle,
)

import subbeam
from subbeam.core.earth import geodetic

pyproj = pytest.importorskip("pyproj")
FAR_CELLS_M = 199_600 + 100.0 * np.arange(8)


def by_pyproj(site, east_m, north_m, up_m):
    steps = f"+inv +proj=topocentric +ellps=WGS84 +lat_0={site[0]} +lon_0={site[1]} +h_0={site[2]}"
    centred = pyproj.Transformer.from_pipeline(f"+proj=pipeline +step {steps} +step +inv +proj=cart +ellps=WGS84")
    longitude_deg, latitude_deg, altitude_m = centred.transform(east_m, north_m, up_m)
    return latitude_deg, longitude_deg, altitude_m


def apart_m(one, other):
    return np.hypot(pyproj.Geod(ellps="WGS84").inv(one[1], one[0], other[1], other[0])[2], one[2] - other[2])


@pytest.mark.parametrize("site", [(0, 179.9, 0), (80, -20, 3000), (89.5, 10, 0), (-45, 359, -30)])
def test_places_agree_with_pyproj(site):
    offsets_m = np.random.default_rng(0).uniform(-2e5, 2e5, (3, 50)) * [[1], [1], [0.1]]
    assert apart_m(geodetic(site, *offsets_m), by_pyproj(site, *offsets_m)).max() < 1e-3


@pytest.mark.parametrize("site", [(10.0, 179.5, 20.0), (80.0, 15.0, 500.0)])
@pytest.mark.parametrize("stated_by", ["array", "pulses"])
def test_targets_and_tracks_lie_on_the_earth_where_their_metres_say(site, stated_by):
    own = dict(zip(("latitude_deg", "longitude_deg", "altitude_m", "heading_deg"), (*site, 80), strict=True))
    array = replace(PLANE, **own) if stated_by == "array" else replace(PLANE, heading_deg=300)
    keys = {} if stated_by == "array" else {"site": site, "heading_deg": 80}
    blocks = bursts([Mover.at(2e5, 10, up_m=9000, snr_db=25)], 6, array=PLANE, range_m=FAR_CELLS_M)
    reports = pushed(((samples, said | keys) for samples, said in blocks), array, doppler=True)
    found = [reports[-1].targets[0], reports.tracks()[-2]]
    for each in found:
        assert (each.bearing_deg, each.z_m) == (pytest.approx(90, abs=0.1), pytest.approx(9000, abs=300))
        place = each.latitude_deg, each.longitude_deg, each.altitude_m
        assert apart_m(place, by_pyproj(site, each.x_m, each.y_m, each.z_m)) < 0.01
    assert reports[-1].site_latitude_deg == found[1].site_latitude_deg == site[0]
    assert reports.pointings()["bearing_deg"].tolist() == pytest.approx([80] * 6)


def test_what_cannot_be_known_of_a_place_is_null():
    def last(array, **keys):
        blocks = bursts([Mover.at(2e5, 10)], 4, range_m=FAR_CELLS_M)
        reports = pushed(((samples, said | keys) for samples, said in blocks), array, doppler=True)
        return [
            (each.latitude_deg is None, each.altitude_m is None)
            for each in (reports[-1].targets[0], reports.tracks()[0])
        ]

    assert last(LINE, site=SITE) == last(LINE, heading_deg=5) == [(True, True)] * 2
    assert last(LINE, site=SITE, heading_deg=5) == [(False, True)] * 2


@pytest.mark.parametrize(
    "keys",
    [
        {"heading_deg": 700},
        {"heading_deg": float("nan")},
        {"site": (91, 0, 0)},
        {"site": (10, 20)},
        {"pulse_times_s": [0, 2, 1]},
        {"pulse_times_s": [0, 1]},
        {"first_pulse": -1},
        {"range_m": [1, 2]},
        {"headng": 3},
    ],
)
def test_a_bad_key_is_refused_by_its_name(keys):
    with pytest.raises(subbeam.InputError, match=next(iter(keys))):
        subbeam.Resolver(LINE).push(np.full((3, LINE.channels), 1j), **keys)


@pytest.mark.slow
@pytest.mark.parametrize(("ranged", "turns"), [(True, 3), (False, 6)])
def test_an_antenna_that_turns_keeps_one_track_for_each_aircraft(ranged, turns):
    _, reports = turning_antenna(turns, seed=3, ranged=ranged)
    tracks = by_track(reports.tracks())
    assert [len(track) - 1 for track in tracks] == [turns] * 3
    assert all(entry.state == "seen" for track in tracks for entry in track[1:-1])


@pytest.mark.slow
def test_a_transmitter_keeps_its_bearing_while_the_vehicle_turns():
    (track,) = by_track(turning_vehicle(seed=1, pulses=500).tracks())
    assert np.sqrt(np.mean([(entry.bearing_deg - 75) ** 2 for entry in track])) < 0.6


def test_a_radar_that_drives_round_a_bend_gives_speeds_over_the_ground():
    car, movers = Mover((0, 0, 0), (0, 20, 0), turn_deg_per_s=3), [Mover.at(900, 5), Mover.at(700, -25, (8, 0, 0))]
    scene = {"range_m": 400 + 20.0 * np.arange(32), "idle_s": 0.096, "carrier": car, "rates_hz": (4000.0,)}
    reports = pushed(bursts(movers, 70, heading_deg=lambda time_s: -3 * time_s, **scene), doppler=True)
    mast, van = sorted((track[-2] for track in by_track(reports.tracks())), key=lambda entry: entry.velocity_east_mps)
    for entry in (mast, van):
        truth = nearest(movers, entry, car)
        assert (entry.velocity_east_mps, entry.velocity_north_mps) == pytest.approx(truth[3:5], abs=0.7)
    assert apart_m((mast.latitude_deg, mast.longitude_deg, 40), by_pyproj(SITE, *movers[0].start_m)) < 3
    assert mean_normalised_square([(movers, reports)], car) < 4
