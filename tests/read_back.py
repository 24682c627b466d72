"""Our output formats as other people's readers see them, and records to write."""

import io
import shutil
import socket
import struct
import subprocess
from collections import defaultdict

import numpy as np
import pytest

from subbeam.reports.writers import Station

NOON_NS = 1_800_014_400 * 10**9
SITE = {"site_latitude_deg": 50.62, "site_longitude_deg": 7.13, "site_altitude_m": 240.0}


def report(*targets, pulse=0, **keys):
    usual = {"stream": "s", "cell": 0, "pulses": 20, "noise_power": 1.0, "misfit_db": -9.0, "flags": []}
    targets = [{"u": 0.1, "sigma_u": 0.01, "snr_db": 9.0, "azimuth_deg": 10.0, **target} for target in targets]
    timing = {"first_pulse": pulse, "time_ns": NOON_NS + pulse * 10**6}
    return {**usual, **timing, "count": len(targets), "targets": targets, **keys}


def entry(track, state="seen", pulse=0, **keys):
    usual = {"stream": "s", "u": 0.1, "sigma_u": 0.01, "azimuth_deg": 10.0, "x_m": 100.0, "y_m": 900.0}
    return {**usual, "track": track, "state": state, "first_pulse": pulse, "time_ns": NOON_NS + pulse * 10**6, **keys}


def written(writer, *calls, topic=None, **station):
    """The file's bytes and the writer, after one `write` for each tuple of arguments."""
    file = io.BytesIO()
    made = writer(file, topic)
    made.station = Station(**station)
    for arguments in calls:
        made.write(*arguments)
    made.finish()
    return file.getvalue(), made


def _plain(value):
    from asterix import base

    variation = getattr(value, "variation", value)
    if isinstance(variation, base.Element):
        return variation.content.as_quantity() if hasattr(variation.content, "as_quantity") else variation.as_uint()
    members = variation.cv_items_dict if hasattr(variation, "cv_items_dict") else {}
    return {name: _plain(item) for name in members if (item := variation.get_item(name)) is not None}


def asterix_records(data):
    """By category, each record as nested dicts in the specification's units, through libasterix."""
    from asterix import base, generated

    editions = {34: "Cat_034_1_29", 48: "Cat_048_1_32", 62: "Cat_062_1_20", 205: "Cat_205_1_0"}
    found = defaultdict(list)
    for block in base.RawDatablock.parse(base.Bits.from_bytes(data)):
        category = block.get_category()
        records = getattr(generated, editions[category]).cv_uap.parse(block.get_raw_records())
        assert not isinstance(records, ValueError)
        found[category] += [{name: _plain(item) for name, item in each.items_regular.items()} for each in records]
    return found


def asterix_blocks(data):
    while data:
        size = int.from_bytes(data[1:3])
        yield data[:size]
        data = data[size:]


def tshark_fields(blocks, folder, *fields):
    """Each field's values over a capture with one datagram for each block. Nothing may be malformed."""
    if not shutil.which("tshark"):
        pytest.skip("needs tshark")
    capture, host = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101), socket.inet_aton("127.0.0.1")
    for block in blocks:
        packet = struct.pack(">BBHIBBH4s4s", 0x45, 0, 28 + len(block), 0, 64, 17, 0, host, host)
        packet += struct.pack(">4H", 8600, 8600, 8 + len(block), 0) + block
        capture += struct.pack("<4I", 0, 0, len(packet), len(packet)) + packet
    (path := folder / "asterix.pcap").write_bytes(capture)
    wanted = [f"-e{name}" for name in ("_ws.malformed", *(f"asterix.{field}" for field in fields))]
    lines = subprocess.run(
        ["tshark", "-n", "-r", path, "-Tfields", *wanted], capture_output=True, text=True, check=True
    )
    malformed, *columns = zip(*(line.split("\t") for line in lines.stdout.splitlines()), strict=True)
    assert not any(malformed)
    numbers = ([text for cell in column if cell for text in cell.split(",")] for column in columns)
    return [[int(text, 16) if text.startswith("0x") else float(text) for text in column] for column in numbers]


def ros_messages(path):
    """By topic, (the bag's time, the message), through rosbags and its own definitions of ROS's types."""
    from rosbags.highlevel import AnyReader
    from rosbags.typesys import Stores, get_typestore

    found, standard = defaultdict(list), get_typestore(Stores.ROS2_HUMBLE)
    with AnyReader([path]) as reader:
        for connection, time_ns, data in reader.messages():
            assert reader.typestore.fielddefs[connection.msgtype] == standard.fielddefs[connection.msgtype]
            found[connection.topic].append((time_ns, standard.deserialize_cdr(data, connection.msgtype)))
    return found


def points(cloud):
    names, offsets = ([getattr(field, key) for field in cloud.fields] for key in ("name", "offset"))
    formats = [{6: "<u4", 7: "<f4"}[field.datatype] for field in cloud.fields]
    kind = np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": cloud.point_step})
    return np.frombuffer(cloud.data.tobytes(), kind, cloud.width)
