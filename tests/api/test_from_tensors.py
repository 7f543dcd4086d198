"""States from the user's own tensors."""

import autoray
import numpy as np
import pytest
import relatives
from support import amplitudes, on, random_state, updated

import agpeps


@pytest.mark.parametrize("name", ["hubbard", "tj", "spinless", "heisenberg"])
def test_the_tensors_of_a_state_give_that_state(name, quick_backend, tmp_path):
    model = relatives.case(name, 2, 3).model
    state = random_state(model, 2, symmetry="U1U1" if name == "tj" else "U1")
    back = agpeps.State.from_tensors(on(quick_backend, state).tensors, model)
    assert (back.backend, back.model) == (quick_backend.name, model)
    back.save(tmp_path / "state.h5")
    np.testing.assert_array_equal(agpeps.load(tmp_path / "state.h5").parameters(), state.parameters())


def test_tensors_may_come_from_any_operation():
    state, model = updated(2, 3, 3, 2, 4)
    tensors, configs = state.tensors, model.to_sparse()[1][:40]
    tensors[0][1] = 2 * autoray.do("tensordot", *autoray.do("linalg.qr", tensors[0][1], 3), 1)
    tensors[1][2] = tensors[1][2].fuse(1, 3).unfuse(1)
    found = amplitudes(agpeps.State.from_tensors(tensors, model), configs)
    np.testing.assert_allclose(found, 2 * amplitudes(state, configs), atol=1e-14)


def test_what_does_not_fit_is_refused_by_name():
    (state, model), narrow = updated(2, 3, 3, 2, 4), updated(2, 3, 3, 2, 2)[0]

    def with_last(tensor):
        return [state.tensors[0], [*state.tensors[1][:2], tensor]]

    last = state.tensors[1][2]
    for tensors, other, words in [
        (state, model, "expected a list of rows"),
        (state.tensors[:1], model, "1 rows of 3, and the model's lattice is 2x3"),
        (with_last(last.to_dense()), model, r"at \(1, 2\) is a ndarray"),
        (with_last(last.transpose()), model, r"at \(1, 2\) has the duals"),
        (with_last(last.with_symmetry("Z2")), model, r"at \(1, 2\) has the symmetry Z2"),
        (with_last(narrow.tensors[1][2]), model, r"bond from \(1, 1\) to \(1, 2\) have different sizes"),
        (state.tensors[:1], model.replace(rows=1, mu=0, h=0), r"down leg at \(0, 0\) leaves the lattice"),
        (state.tensors, agpeps.TJ(2, 3, electrons=5, J=1), "physical leg of 4 states"),
        (state.tensors, model.replace(electrons=4), "5 electrons and the model has 4"),
        (state.tensors, "hubbard", "expected a model"),
    ]:
        with pytest.raises(agpeps.InputError, match=words):
            agpeps.State.from_tensors(tensors, other)
