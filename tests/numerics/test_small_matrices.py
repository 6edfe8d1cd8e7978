import numpy as np
import pytest
from numpy.testing import assert_allclose

from panelformula.numerics.small_matrices import stacked_inverse, stacked_root


def test_stacked_root_inverts_and_flags_what_is_not_positive_definite():
    columns = np.random.default_rng(0).standard_normal((2, 5, 4, 9)) * [[1], [1e6], [1e-6], [1]]
    grams = columns @ columns.swapaxes(-1, -2)
    grams[1, 2, 1, 1] *= -1
    roots = stacked_root(grams)
    is_finite = np.isfinite(roots[..., -1, -1])
    assert np.argwhere(~is_finite).tolist() == [[1, 2]]
    whitened = roots[is_finite].swapaxes(1, 2) @ grams[is_finite] @ roots[is_finite]
    assert_allclose(whitened, np.broadcast_to(np.eye(4), whitened.shape), atol=1e-12)


@pytest.mark.parametrize("size", [0, 1, 2, 7])
def test_stacked_inverse_matches_lapack(size):
    columns = np.random.default_rng(0).standard_normal((30, size, 12))
    grams = columns @ columns.swapaxes(1, 2)
    inverses, log_determinant = stacked_inverse(grams)
    assert_allclose(inverses, np.linalg.inv(grams), atol=1e-12)
    assert_allclose(log_determinant, -np.linalg.slogdet(grams)[1])


def test_stacked_inverse_refuses_a_singular_matrix():
    with pytest.raises(np.linalg.LinAlgError):
        stacked_inverse(np.array([np.eye(2), np.ones((2, 2))]))
