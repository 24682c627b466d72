"""Sends four coherent USRP channels to subbeam. It runs under the Python that has GNU Radio.

    subbeam run tcp://127.0.0.1:5555 --gnuradio pub --tags --array line.toml --dwell-s 0.1
    python3 flowgraph.py --device addr=192.168.10.2

Start subbeam first: the radio sends its time, rate and frequency as tags when it starts, and then only at a retune.
A software radio has phase_sign = +1, which line.toml states. Without that, every bearing is mirrored.
With no --device, a made-up station stands 25 degrees to the right.
"""

import argparse
import cmath
import math
import time

import pmt
from gnuradio import analog, blocks, gr, zeromq

POSITIONS_M = (0.0, 0.33, 0.66, 0.99)
RATE_HZ = 200e3


def usrp(device, frequency_hz):
    """The channels must share their oscillator and their clock. `subbeam calibrate` takes out their fixed phases."""
    from gnuradio import uhd

    channels = list(range(len(POSITIONS_M)))
    source = uhd.usrp_source(device, uhd.stream_args(cpu_format="fc32", channels=channels))
    source.set_samp_rate(RATE_HZ)
    source.set_time_unknown_pps(uhd.time_spec(time.time()))
    for channel in channels:
        source.set_center_freq(frequency_hz, channel)
        source.set_normalized_gain(0.5, channel)
    return [(source, channel) for channel in channels]


def made_up(graph, frequency_hz):
    """A carrier in noise, with the tags of a USRP."""
    now = pmt.make_tuple(pmt.from_uint64(int(time.time())), pmt.from_double(0))
    values = {"rx_time": now, "rx_rate": pmt.from_double(RATE_HZ), "rx_freq": pmt.from_double(frequency_hz)}
    tags = [gr.tag_utils.python_to_tag((0, pmt.intern(key), value, pmt.PMT_F)) for key, value in values.items()]
    carrier = blocks.throttle(gr.sizeof_gr_complex, RATE_HZ)
    start = blocks.stream_mux(gr.sizeof_gr_complex, [1, 2**31 - 1])
    graph.connect(blocks.vector_source_c([1], True, 1, tags), (start, 0))
    graph.connect(analog.sig_source_c(RATE_HZ, analog.GR_COS_WAVE, 1e3, 1), (start, 1))
    graph.connect(start, carrier)
    outputs = []
    for seed, position_m in enumerate(POSITIONS_M, 1):
        nearer_wavelengths = position_m * math.sin(math.radians(25)) * frequency_hz / 299_792_458
        antenna = blocks.add_cc()
        graph.connect(carrier, blocks.multiply_const_cc(cmath.exp(2j * math.pi * nearer_wavelengths)), (antenna, 0))
        graph.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1, seed), (antenna, 1))
        outputs.append((antenna, 0))
    return outputs


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", help="UHD's device address")
    parser.add_argument("--frequency-hz", type=float, default=433e6)
    parser.add_argument("--endpoint", default="tcp://127.0.0.1:5555")
    given = parser.parse_args()

    graph = gr.top_block()
    outputs = made_up(graph, given.frequency_hz) if given.device is None else usrp(given.device, given.frequency_hz)
    vectors = blocks.streams_to_vector(gr.sizeof_gr_complex, len(outputs))
    for channel, output in enumerate(outputs):
        graph.connect(output, (vectors, channel))
    graph.connect(vectors, zeromq.pub_sink(gr.sizeof_gr_complex, len(outputs), given.endpoint, pass_tags=True))
    time.sleep(1)  # lets subbeam subscribe before the first tags go out
    graph.run()


if __name__ == "__main__":
    main()
