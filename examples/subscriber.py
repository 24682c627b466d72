"""Reads subbeam's reports in a program of your own, until the stream ends. It needs only pyzmq and msgpack.

python examples/subscriber.py tcp://127.0.0.1:5599
subbeam run --dwells 100 --quiet
"""

import sys

import msgpack
import zmq


def main(endpoint="tcp://127.0.0.1:5599"):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.subscribe(b"report")
        socket.subscribe(b"status")
        socket.connect(endpoint)
        expected = None
        while True:
            topic, packed = socket.recv_multipart()
            message = msgpack.unpackb(packed)
            if topic == b"status":
                if message.get("ended"):
                    return
                continue
            for report in message:
                if expected is not None and report["sequence"] > expected:
                    print(f"missed {report['sequence'] - expected} reports", file=sys.stderr)
                expected = report["sequence"] + 1
                directions = ", ".join(f"{target['u']:+.4f}" for target in report["targets"])
                print(f"pulse {report['first_pulse']}: {report['count']} at u = {directions}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
