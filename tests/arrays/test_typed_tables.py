"""Tables as people type them: each gives the right positions, or a message that names the cause."""

import numpy as np
import pytest
from made_up_files import LIGHT_MPS

from subbeam import InputError, load_array
from subbeam.arrays.channel_values import read_factors
from subbeam.core.read_options import ReadOptions

X_M = [0, 0.508, 1.27, 1.524]
LINES = {
    "named rows": "channel,x_mm\nRX2,508\nRX1,0\nRX4,1524\nRX3,1270",
    "names as typed": "Name;x (mm)\nant 10;1270\nANT08;0\nAnt-11;1524\nant9;508",
    "names with no titles": "ch1 508mm\nch0 0mm\nch2 1270mm\nch3 1524mm",
    "names under no title": ",x_mm\nRX2,508\nRX1,0\nRX4,1524\nRX3,1270",
    "letters": "port,x_mm\nB,508\nA,0\nD,1524\nC,1270",
    "free names": "name,x_mm\nleft 2,0\nmid 1,508\nroof,1270\nright,1524",
    "the channel before the name": "name,rx,x_mm\nA1,2,508\nA2,1,0\nA3,3,1270\nA4,4,1524",
    "total": "name,x_mm\nA,0\nB,508\nC,1270\nD,1524\nTotal,3302",
    "total and mean of shuffled rows": "ch;x_mm\n2;508\n1;0\n3;1270\n4;1524\nSumme:;3302\nMean;825,5",
    "units in the cells": "x,y\n0 mm,0 mm\n508 mm,0 mm\n1270mm,0\n1524 mm,0",
    "units between spaces": "0 mm 0 mm\n508 mm 0 mm\n1270 mm 0 mm\n1524 mm 0 mm",
    "one column with units": "x\n0 cm\n50,8 cm\n127 cm\n152,4 cm",
    "mixed cells": 'x\n0\n50.8 cm\n50"\n5 ft',
    "a cell against its title": "x (mm)\n0\n508\n1.27 m\n1524",
    "mixed titles": "x_cm,y_mm\n0,0\n50.8,0\n127,0\n152.4,0",
    "inches": "x (in),y (in)\n0,0\n20,0\n50,0\n60,0",
    "in as a word": "x in mm,y in mm\n0,0\n508,0\n1270,0\n1524,0",
    "English thousands": 'x_mm,y_mm\n0,0\n508,0\n"1,270.0",0\n"1,524",0',
    "German thousands": "x_mm;y_mm\n0;0\n508;0\n1.270,0;0\n1.524;0",
    "French and Swiss thousands": "x_mm;y_mm\n0;0\n508;0\n1\u202f270,0;0\n1'524;0",
    "three decimals": "x_m\n0\n0.508\n1.270\n1.524",
    "cells of two lines": '"x\n(mm)","y\n(mm)",note\n0,0,"by the\nmast, 2"\n508,0,\n1270,0,\n1524,0,',
}


def loaded(folder, text):
    (folder / "a.csv").write_text(text, encoding="utf-8")
    return load_array(folder / "a.csv", frequency_hz=LIGHT_MPS)


@pytest.mark.parametrize("name", LINES)
def test_a_line(tmp_path, name):
    np.testing.assert_allclose(loaded(tmp_path, LINES[name]).positions, np.column_stack([X_M, np.zeros(4)]))


@pytest.mark.parametrize("x", [[0, 1.948, 3.896, 5.844], [0, 1, 2, 3], [0, 1, 3, 4]])
def test_plain_numbers_raise_no_suspicion(tmp_path, x):
    np.testing.assert_allclose(1e3 * loaded(tmp_path, "\n".join(["x_mm", *map(str, x)])).positions[:, 0], x)


def test_a_survey(tmp_path):
    rows = ["691234.0,5334567.5,512.3", "691234.5,5334567.0,512.3", "691233.5,5334566.5,512.3"]
    array = loaded(tmp_path, "\n".join(["Easting (m),Northing (m),Height (m)", *rows]))
    np.testing.assert_allclose(array.positions, [[0, 0.5], [0.5, 0], [-0.5, -0.5]], atol=1e-8)
    assert (array.mount, array.heading_deg) == ("level", 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x_mm;y_mm\n0;0\n500;0\n1.000;0\n1.500;0", "line 4: 1.000 could mean two things"),
        ("x_mm\ty_mm\n0\t0\n1,250\t0\n2,500\t0", "line 3: 1,250 could mean two things"),
        ("x_m;y_m\n0;0\n62,5;0\n1.250;0", "two things"),
        ("x_mm\n0\n500\n1000\n1500\n3000", "line 6: this row is the sum"),
        ("ch,x_mm\n1,0\n2,500\n3,1000\n,1500", "line 5: this row is the sum"),
        ("channel,x_mm\nRX2,0\nRX1,500\nRX1,1000", "repeats or skips"),
        ("channel,x_mm\nRX2,0\nTX1,500\nRX3,1000", "tell no order"),
        ("x\n0\n50 cm\n70\n1 m", "line 4, column 1 has none"),
        ("x_m,y_wavelengths\n0,0\n1,1\n2,0", "all as lengths"),
        ("rx,x_mm,y_mm\nRX1,0,0\nRX2,5,?\nRX3,9,0", "line 3, column 3"),
        ("x\n0 dB\n1 dB", "unit"),
        ("x in furlongs\n0\n1", "furlongs"),
        ('"x\nmm",y_mm\n0,0\n1,?', "line 4, column 2"),
    ],
)
def test_what_can_be_read_in_two_ways_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, text)


def test_gains_with_names_and_units(tmp_path):
    (tmp_path / "a.csv").write_text("rx,gain,phase\nRX2,20 dB,90\xb0\nRX1,0,0\nAverage,10 dB,45\xb0", encoding="utf-8")
    np.testing.assert_allclose(read_factors(tmp_path / "a.csv", (2,)), [1, 10j], atol=1e-12)


@pytest.mark.parametrize("text", ["2,4 GHz", "2 400 MHz", "2,400.0 MHz", "2,400,000,000", "2.400 GHz"])
def test_frequencies(text):
    assert ReadOptions(frequency_hz=text).frequency_hz == pytest.approx(2.4e9)


def test_lengths_and_a_comma_that_could_be_either():
    assert [ReadOptions(ring_radius=text).ring_radius for text in ("10 in", '10"', "25,4cm", "0,254 m")] == [0.254] * 4
    for options in ({"frequency_hz": "2,400 MHz"}, {"ring_radius": "1,250 mm"}):
        with pytest.raises(InputError):
            ReadOptions(**options)
