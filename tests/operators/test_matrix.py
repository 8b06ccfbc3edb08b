import copy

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
