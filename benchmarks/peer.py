"""agpeps against symmray's packed arrays with quimb, on the same state and one thread."""

import warnings

import numpy as np
from cases import case, compiled, configurations, sample_seconds, seconds

from agpeps.api.state import peps_of
from agpeps.peps.simple_update import WeightedPeps, make_gates
from agpeps.sampling.walkers import amplitudes

TARGETS = {8: {"double": 40, "single": 120, "samples": 12}, 16: {"double": 15, "single": 50, "samples": 4}}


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


def update_seconds(state, passes=12):
    """Seconds per bond of both codes: the median of the last four passes, in which each has warm caches."""
    import quimb.tensor as qtn
    import symmray

    peps, gauges = packed(state), {}
    edges = qtn.edges_2d_square(state.rows, state.cols)
    terms = qtn.LocalHamGen(symmray.ham_fermi_hubbard_from_edges("U1", edges, U=8.0, layout="packed"))
    their_gates = [(edge, terms.get_gate_expm(edge, -0.1)) for edge in terms.terms]
    peps.gauge_all_simple_(max_iterations=5, gauges=gauges)
    ours = WeightedPeps.of(peps_of(state), state.model)
    our_gates = make_gates(ours.tensors[0].backend, state.model, "U1", 0.1, "float64")

    def theirs(backwards):
        for edge, gate in their_gates[:: -1 if backwards else 1]:
            peps.gate_simple_(gate, edge, gauges=gauges, max_bond=state.D, cutoff=1e-6, cutoff_mode="rel")

    with compiled(state):
        times = [
            (
                seconds(lambda back=back: ours.apply(our_gates, state.D, backwards=back)),
                seconds(lambda back=back: theirs(back)),
            )
            for back in [False, True] * (passes // 2)
        ]
    return np.median(times[-4:], axis=0) / len(edges)


def compare():
    warnings.filterwarnings("ignore", module="cotengra")
    for D, target in TARGETS.items():
        state = case(D)
        configs = configurations(state, 48 if D == 8 else 16)
        reference = state.log_amplitudes(configs, chi=8 * D, threads=1)[1]
        logs, theirs = their_amplitudes(state, configs)
        their_errors = abs(logs - reference)
        yield f"D = {D}: the peer's amplitude", f"{theirs * 1e3:.0f} ms; error {errors(their_errors)}", ""
        for precision in ("double", "single"):
            with compiled(state, precision) as (team, sampler):
                flat = configs.reshape(len(configs), -1)
                error = abs(amplitudes(team, sampler, flat).logs - reference)
                ours = seconds(lambda: amplitudes(team, sampler, flat), 3) / len(flat)  # noqa: B023
            yield (
                f"D = {D}: amplitudes over the peer's, {precision}",
                f"**{theirs / ours:.0f}x** ({ours * 1e3:.1f} ms); error {errors(error)}",
                f"{target[precision]}x, median error under {2 * np.median(their_errors):.1e}",
            )
        sample = sample_seconds(state)
        yield (
            f"D = {D}: samples per peer amplitude",
            f"**{theirs / sample:.1f}** ({sample * 1e3:.0f} ms)",
            str(target["samples"]),
        )
        ours, theirs = update_seconds(state)
        yield (
            f"D = {D}: bond updates over the peer's",
            f"**{theirs / ours:.1f}x** ({ours * 1e3:.2f} and {theirs * 1e3:.1f} ms)",
            "4x",
        )


def errors(values):
    return f"median {np.median(values):.1e}, rms {np.sqrt(np.mean(values**2)):.1e}"
