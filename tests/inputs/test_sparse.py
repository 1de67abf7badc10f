import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse

from jaxopt_fr.inputs.sparse import read_sparse

MATRIX = np.array([[0, 2.0, 0, 1], [0, 0, 0, 0], [3, 0, -4, 0]])
FORMS = {
    "csr": sp.csr_matrix,
    "csc": sp.csc_array,
    "dia": sp.dia_array,
    "integers": lambda m: sp.lil_array(m.astype(int)),
    "repeats": lambda _: sp.coo_array(([2, 1, 3, -1, -3], ([0, 0, 2, 2, 2], [1, 3, 0, 2, 2]))),
    "bcoo": lambda m: sparse.BCOO.from_scipy_sparse(sp.coo_array(m)),
    "bcsr": lambda m: sparse.BCSR.from_scipy_sparse(sp.csr_array(m)),
    "padded": lambda _: sparse.BCOO(
        (np.array([2.0, 1, 3, -4, 9]), np.array([[0, 1], [0, 3], [2, 0], [2, 2], [3, 4]])),
        shape=(3, 4),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_has_one_entry_in_each_place(form):
    read, found = read_sparse(FORMS[form](MATRIX), "A", np.float64), np.zeros((3, 4))
    found[read.rows, read.columns] = read.values
    assert read.dtype == np.float64 and np.array_equal(found, MATRIX)


def test_a_complex_matrix_is_refused():
    with pytest.raises(TypeError, match="`A` must be real"):
        read_sparse(sp.csr_array(1j * MATRIX), "A", np.float64)
