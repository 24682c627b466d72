"""A real GNU Radio flowgraph. It runs under the Python that has gnuradio, and prints its sink's endpoint.

Arguments: pub or push, tags (0 or 1), the key, and a file of 4-channel complex64 samples. It sends after a line on
standard input, and ends when that closes. gnuradio_messages.json holds what it sent for the samples 0, 1, ... 119.
"""

import sys

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

kind, with_tags, key, path = sys.argv[1:]
CHANNELS = 4


def tag(offset, name, value):
    return gr.tag_utils.python_to_tag((offset, pmt.intern(name), value, pmt.intern("radio")))


odd_values = [
    pmt.PMT_T,
    pmt.PMT_NIL,
    pmt.from_long(-7),
    pmt.from_long(1 << 40),
    pmt.from_complex(1 - 2j),
    pmt.to_pmt({"gain": 3.5, "names": ["a", "b"]}),
    pmt.cons(pmt.intern("a"), pmt.PMT_F),
    pmt.make_vector(2, pmt.from_long(1)),
    pmt.init_u8vector(3, [1, 2, 3]),
    pmt.init_s16vector(2, [1, -2]),
    pmt.init_f32vector(2, [1.0, 2.0]),
    pmt.init_c32vector(1, [1j]),
    pmt.init_c64vector(1, [1j]),
]
tags = [
    tag(0, "rx_time", pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(0.25))),
    tag(0, "rx_rate", pmt.from_double(1000.0)),
    *(tag(2 * index, "odd", value) for index, value in enumerate(odd_values)),
]
source = blocks.vector_source_c(np.fromfile(path, np.complex64).tolist(), False, CHANNELS, tags)
arguments = (gr.sizeof_gr_complex, CHANNELS, "tcp://127.0.0.1:*", 100, with_tags == "1", -1)
sink = zeromq.pub_sink(*arguments, key) if kind == "pub" else zeromq.push_sink(*arguments)
graph = gr.top_block()
graph.connect(source, sink)
print(sink.last_endpoint(), flush=True)
sys.stdin.readline()
graph.start(13)
graph.wait()
sys.stdin.read()
