"""Feeds subbeam from a program of your own. It needs only pyzmq, msgpack and numpy.

python examples/publisher.py tcp://127.0.0.1:5595
subbeam run --source tcp://127.0.0.1:5595 --array elan-21l
"""

import sys
import time
import uuid

import msgpack
import numpy as np
import zmq

POSITIONS = 0.5 * (np.arange(21) - 10)  # in wavelengths, as in elan-21l
TARGETS_U = np.array([0.08, 0.125])  # half a beamwidth apart
AMPLITUDE = 4.0  # 12 dB over the noise
PULSES, BLOCK_PULSES, PULSE_RATE_HZ = 2000, 37, 2000.0

random = np.random.default_rng(1)


def complex_normal(*shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)


def snapshots(pulses):
    """(pulses, cells, channels), with one cell."""
    steering = np.exp(-2j * np.pi * np.outer(TARGETS_U, POSITIONS))
    echoes = AMPLITUDE * complex_normal(pulses, len(TARGETS_U)) @ steering
    return (echoes + complex_normal(pulses, len(POSITIONS)))[:, None, :]


def main(endpoint="tcp://127.0.0.1:5595"):
    # Leaving this block waits until the last message has gone.
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.bind(endpoint)
        socket.recv()  # unlike PUB, XPUB tells when someone subscribes, so the first pulses are not lost
        stream = f"example-{uuid.uuid4().hex[:6]}"  # a new name for every start
        for first_pulse in range(0, PULSES, BLOCK_PULSES):
            samples = snapshots(min(BLOCK_PULSES, PULSES - first_pulse))
            header = {
                "version": 1,
                "stream": stream,
                "first_pulse": first_pulse,
                "shape": list(samples.shape),
                "time_ns": time.time_ns(),
                "end": first_pulse + len(samples) == PULSES,
            }
            socket.send_multipart([b"pulse", msgpack.packb(header), samples.astype("<c8").tobytes()])
            time.sleep(len(samples) / PULSE_RATE_HZ)


if __name__ == "__main__":
    main(*sys.argv[1:])
