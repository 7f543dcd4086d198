"""agpeps against symmray's packed arrays with quimb, on the same state and one thread."""

import warnings
from functools import partial

import numpy as np
from cases import case, in_process, samples_file, seconds

import agpeps


def packed(state):
    peps = state.to_quimb()
    for tensor in peps:
        tensor.modify(data=tensor.data.to_packed())
    return peps


def their_amplitudes(state, configs):
    """Log amplitudes, and the median time, which leaves out the compilation in the first call."""
    peps, logs = packed(state), []

    def contract(config):
        network = peps.isel({peps.site_ind(site): int(config[site]) for site in peps.sites})
        logs.append(np.log(abs(network.contract_boundary(max_bond=3 * state.D, cutoff=0.0))))

    times = [seconds(lambda config=config: contract(config)) for config in configs]
    return np.array(logs), np.median(times)


def print_first_call(D):
    """The seconds per amplitude of a state's first call, once the kernels are loaded."""
    tiny = agpeps.simple_update(agpeps.Hubbard(3, 3, electrons=8, U=8), 2, start="neel", sweeps=2)
    tiny.log_amplitudes(np.ones((3, 3)), precision="single")
    state, configs = case(D), np.load(samples_file(D)).reshape(-1, 8, 8)
    print(seconds(lambda: state.log_amplitudes(configs, chi=3 * D, precision="single", threads=1)) / len(configs))


def compare():
    warnings.filterwarnings("ignore", module="cotengra")
    for D, compared in ((8, 48), (16, 16)):
        state, configs = case(D), np.load(samples_file(D)).reshape(-1, 8, 8)
        reference = state.log_amplitudes(configs[:compared], chi=8 * D, threads=1)[1]
        logs, theirs = their_amplitudes(state, configs[:compared])
        options = {"chi": 3 * D, "precision": "single", "threads": 1}
        error = abs(state.log_amplitudes(configs, **options)[1][:compared] - reference)
        again = seconds(partial(state.log_amplitudes, configs, **options), 3) / len(configs)
        first = min(in_process(print_first_call, D)[0] for _ in range(3))
        yield f"D = {D}: the peer's amplitude", f"{theirs * 1e3:.0f} ms; error {errors(abs(logs - reference))}"
        yield (
            f"D = {D}: amplitudes per second over the peer",
            f"**{theirs / first:.0f}x** in a first call on {len(configs)} ({first * 1e3:.2f} ms), "
            f"{theirs / again:.0f}x in later ones; error {errors(error)}",
        )


def errors(values):
    return f"median {np.median(values):.1e}, rms {np.sqrt(np.mean(values**2)):.1e}"
