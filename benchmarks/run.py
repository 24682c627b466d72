"""Measures every speed target: python benchmarks/run.py [--short] [PART...]

A short run only shows that the benchmarks work. Its figures mean nothing.
"""

import os
import platform
import sys

import kernels
import pipeline
import plane
import radar
import ti

from subbeam.simd.vectors import LANES


def main(arguments):
    short, homes = (
        "--short" in arguments,
        {name: home for home in (kernels, plane, pipeline, radar, ti) for name in home.PARTS},
    )
    parts = [name for name in arguments if name != "--short"] or list(homes)
    if unknown := set(parts) - set(homes):
        sys.exit(f"Unknown part {unknown.pop()}. Choose from: {', '.join(homes)}.")
    print(f"{os.cpu_count()} cores, {platform.machine()}, {64 * LANES}-bit vectors, Python {platform.python_version()}")
    for name in parts:
        for row in homes[name].measure(short, [name]):
            verdict = "" if short or row.met is None else f"  [{'met' if row.met else 'MISSED'}: {row.target}]"
            print(f"{row.what:54}{row.measured}{verdict}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
