"""Make the table of docs/performance.md: `python benchmarks/run.py [PART ...]`. Use an idle machine."""

import os

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"))

import argparse

import costs
import peer

PARTS = {
    "peer": peer.compare,
    "derivatives": costs.derivatives,
    "arithmetic": costs.arithmetic,
    "parallel": costs.parallel,
    "scaling": costs.scaling,
    "torch": lambda: costs.other_backend("torch"),
    "jax": lambda: costs.other_backend("jax"),
    "plain": costs.plain_method,
    "memory": costs.largest_cases,
}
GPU_PARTS = {"cupy": lambda: costs.other_backend("cupy", walkers=1024)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS | GPU_PARTS)}")
    names = parser.parse_args().parts or PARTS
    if unknown := set(names) - set(PARTS | GPU_PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    print("| Quantity | Measured | Target |\n|---|---|---|")
    for name in names:
        for row in (PARTS | GPU_PARTS)[name]():
            print("| " + " | ".join(row) + " |", flush=True)
