import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse
import torch

import torchpwp as pwp

VALUES = scipy.sparse.random(10, 12, density=0.5, random_state=0).toarray()
FORMS = {
    "numpy": lambda: VALUES,
    "dense": lambda: torch.tensor(VALUES),
    "coo": lambda: torch.tensor(VALUES).to_sparse(),
    "csr": lambda: torch.tensor(VALUES).to_sparse_csr(),
    "scipy matrix": lambda: scipy.sparse.csc_matrix(VALUES),
    "scipy array": lambda: scipy.sparse.csr_array(VALUES),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_operator(form):
    operator = copy.deepcopy(pwp.Matrix(FORMS[form](), (3, 4), (2, 5)))
    x, y = torch.rand(2, 1, 3, 4, requires_grad=True), torch.rand(2, 1, 2, 5)
    expected = x.detach().reshape(2, 12).numpy() @ VALUES.T
    np.testing.assert_allclose(operator(x).detach().reshape(2, 10), expected, rtol=1e-5)
    np.testing.assert_allclose(
        operator.adjoint(y).reshape(2, 12), y.reshape(2, 10).numpy() @ VALUES, rtol=1e-5
    )
    torch.testing.assert_close(torch.autograd.grad(operator(x), x, y)[0], operator.adjoint(y))
    solve = [
        pwp.ADMM(pwp.Emission(op))(9 * y) for op in (operator, pwp.Matrix(VALUES, (3, 4), (2, 5)))
    ]
    torch.testing.assert_close(*solve, rtol=1e-3, atol=1e-3)


def test_shapes_must_fit_the_matrix():
    with pytest.raises(ValueError, match=r"need \(10, 9\)"):
        pwp.Matrix(VALUES, (3, 3), (10,))


def sparse(values=VALUES):
    return pwp.Matrix(torch.tensor(values).to_sparse(), (3, 4), (10,))


def assert_multiplies_by(operator, values):
    for leading in (), (3,):
        x, y = torch.rand(*leading, 3, 4).double(), torch.rand(*leading, 10).double()
        np.testing.assert_allclose(operator(x), x.flatten(-2).numpy() @ values.T)
        np.testing.assert_allclose(operator.adjoint(y).flatten(-2), y.numpy() @ values)


OTHER = VALUES[:, ::-1].copy()  # The same number of entries, in other places.
EDITS = {
    "scaled": (lambda op: op.matrix.mul_(2), 2 * VALUES),
    "values": (lambda op: op.matrix.values().mul_(2), 2 * VALUES),
    "data": (lambda op: op.matrix.data.values().mul_(2), 2 * VALUES),
    "numpy": (lambda op: op.matrix.values().numpy().fill(1), 1.0 * (VALUES != 0)),
    "added": (lambda op: op.matrix.add_(sparse(OTHER).matrix), VALUES + OTHER),
    "loaded": (lambda op: op.load_state_dict(sparse(OTHER).state_dict()), OTHER),
    "replaced": (lambda op: setattr(op, "matrix", sparse(OTHER).matrix), OTHER),
    "rounded": (lambda op: op.float(), VALUES.astype("f4")),
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("name", EDITS)
def test_a_sparse_matrix_follows_edits_and_its_copies_do_not(name, inference):
    edit, expected = EDITS[name]
    with torch.inference_mode(inference):
        assert_multiplies_by(operator := sparse(), VALUES)
        copies = copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))
        edit(operator)
        assert_multiplies_by(operator, expected)
        for twin in copies:
            assert_multiplies_by(twin, VALUES)


def test_rows_are_compressed_once_and_are_neither_stored_nor_leaked(monkeypatch):
    operator = sparse()
    size = len(pickle.dumps(operator))
    with torch.inference_mode():
        operator(torch.ones(3, 4).double())
    monkeypatch.setattr(torch.Tensor, "to_sparse_csr", None)
    assert_multiplies_by(operator, VALUES)
    jacobian = torch.func.jacrev(operator)(torch.ones(3, 4).double())
    np.testing.assert_allclose(jacobian.flatten(1), VALUES)
    pwp.ADMM(pwp.Emission(operator), iterations=2)(torch.ones(10).double()).sum().backward()
    assert list(operator.state_dict()) == ["matrix"]
    assert len(pickle.dumps(operator)) < size + 100
    alive = weakref.ref(operator)
    del operator
    gc.collect()
    assert alive() is None


def test_a_sparse_matrix_trains():
    matrix = torch.nn.Parameter(torch.tensor(VALUES).to_sparse())
    operator, x = pwp.Matrix(matrix, (3, 4), (10,)), torch.rand(3, 4).double()
    with torch.no_grad():
        assert_multiplies_by(operator, VALUES)
    operator(x).sum().backward()
    slope = x.flatten().numpy() * (VALUES != 0)
    np.testing.assert_allclose(matrix.grad.to_dense() * (matrix.to_dense() != 0), slope)
    with torch.no_grad():
        matrix -= 0.1 * torch.tensor(slope).to_sparse()
        assert_multiplies_by(operator, VALUES - 0.1 * slope)


def test_a_sparse_matrix_keeps_its_precision_under_autocast():
    operator, x = sparse().float(), torch.rand(3, 4)
    with torch.autocast("cpu"):
        np.testing.assert_allclose(operator(x), VALUES @ x.flatten().numpy(), rtol=1e-5)
