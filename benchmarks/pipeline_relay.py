"""The floor for the pipeline: four processes that only pass the blocks on, with nothing but pyzmq.

python pipeline_relay.py INPUT OUTPUT [last], where INPUT is an endpoint or an .npy file.
"""

import sys

import msgpack
import numpy as np
import zmq

BLOCK_BYTES = 2 << 20  # its fastest, of 1, 2 and 4 MB
QUEUED_BLOCKS = 4


def replayed(path):
    samples = np.load(path, mmap_mode="r")
    step = BLOCK_BYTES // samples[0].nbytes
    for start in range(0, len(samples), step):
        yield [b"pulse", msgpack.packb({"first_pulse": start}), samples[start : start + step]]


def received(context, endpoint):
    socket = context.socket(zmq.SUB)
    socket.rcvhwm = QUEUED_BLOCKS
    socket.subscribe(b"pulse")
    socket.connect(endpoint)
    while True:
        yield socket.recv_multipart(copy=False)


def main(source, output, last=False):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.sndhwm = QUEUED_BLOCKS
        socket.setsockopt(zmq.XPUB_NODROP, True)
        socket.bind(output)
        socket.recv()
        for frames in received(context, source) if "://" in source else replayed(source):
            # Like the tester, the last process publishes something small.
            socket.send_multipart([b"report", b"\x91" + bytes(frames[1])] if last else frames, copy=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
