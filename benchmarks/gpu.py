"""Check a backend's energies against exact ones and NumPy's, then time it beside NumPy. `ci/gpu` runs this."""

import argparse
import sys
import warnings
from pathlib import Path

import sampling

import agpeps

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import oracles


def energies_agree(name, device):
    """In the default single precision, which `agpeps check` leaves out. The exact energy shares no code with agpeps."""
    model, where = agpeps.Hubbard(3, 3, up=4, down=3, U=8), {"backend": name, "device": device, "seed": 1}
    start = agpeps.simple_update(model, 4, start="neel", sweeps=60)
    state = agpeps.optimize(start, model, steps=10, samples=1024, walkers=1024, **where)
    before, exact = (oracles.energy_of(own.to("numpy").wavefunction(), model) for own in (start, state))
    verdicts = {f"SR lowers the summed energy per site from {before:.5f} to {exact:.5f}": exact < before}
    for title, setup in ((name, where), ("numpy", {"backend": "numpy", "seed": 1})):
        found = agpeps.measure(state, model, samples=8192, walkers=1024, **setup)
        mean, error = found.energy_per_site, found.energy_per_site_error
        verdicts[f"{title} samples {mean:.5f} +- {error:.5f}"] = abs(mean - exact) < 4 * error < 0.04
    for title, passed in verdicts.items():
        print(f"{'ok' if passed else 'FAILED':<7}{title}", flush=True)
    return all(verdicts.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backend", help="NAME or NAME@DEVICE")
    parser.add_argument("--walkers", type=int, default=1024, help="of a timing")
    parser.add_argument("--bonds", type=int, nargs="+", choices=sampling.WALKERS, default=[8, 16])
    given = parser.parse_args()
    name, _, device = given.backend.partition("@")
    warnings.simplefilter("ignore", agpeps.AccuracyWarning)
    if not energies_agree(name, device or None):
        sys.exit(1)
    for row in sampling.beside_numpy(given.backend, given.bonds, given.walkers):
        print(": ".join(row).replace("**", ""), flush=True)
