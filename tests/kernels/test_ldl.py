import numpy as np
import pytest
from scipy import sparse

from phasord.grid._ordering import analyse_pattern
from phasord.kernels import _ldl


class Factored:
    """A random sparse definite matrix, in the pattern's order, and its factors."""

    def __init__(self, kind, size=60):
        self.random, self.kind = np.random.default_rng(1), kind
        self.jacobian = sparse.random_array((size, size), density=0.04, rng=self.random, dtype=kind).tocsr()
        matrix = self.jacobian.conj().T @ self.jacobian + sparse.eye_array(size)
        pattern = analyse_pattern(matrix)
        self.jacobian = self.jacobian[:, pattern.order]
        self.dense = matrix.toarray()[np.ix_(pattern.order, pattern.order)]
        self.pattern = pattern.starts, pattern.rows
        self.places = pattern.rows, np.repeat(np.arange(size), np.diff(pattern.starts))
        self.factors = self.dense[self.places], self.dense.diagonal().real.copy()
        _ldl.factorise(*self.pattern, *self.factors)

    def product(self):
        lower = np.eye(len(self.dense), dtype=self.kind)
        lower[self.places] = self.factors[0]
        return lower * self.factors[1] @ lower.conj().T


@pytest.fixture(params=[np.float64, np.complex128])
def factored(request):
    return Factored(request.param)


def test_the_factors_multiply_to_the_matrix(factored):
    np.testing.assert_allclose(factored.product(), factored.dense, atol=1e-12)


def test_a_solve_agrees_with_lapack(factored):
    vector = factored.random.standard_normal(len(factored.dense)).astype(factored.kind)
    expected = np.linalg.solve(factored.dense, vector)
    starts, rows = factored.pattern
    columns, again = np.repeat(np.arange(len(vector)), np.diff(starts)), vector.copy()
    _ldl.solve(starts, rows, *factored.factors, vector)
    _ldl.solve_by_entries(rows.astype(np.uint32), columns.astype(np.uint32), *factored.factors, again)
    np.testing.assert_allclose([vector, again], [expected] * 2, atol=1e-12)


def test_the_selected_inverse_is_part_of_the_dense_one(factored):
    lower, diagonal = map(np.empty_like, factored.factors)
    _ldl.invert_selected(*factored.pattern, *factored.factors, lower, diagonal)
    inverse = np.linalg.inv(factored.dense)
    np.testing.assert_allclose(lower, inverse[factored.places], atol=1e-12)
    np.testing.assert_allclose(diagonal, inverse.diagonal().real, atol=1e-12)


@pytest.mark.parametrize("weight", [3.0, -1.0])
def test_an_update_gives_the_factors_of_the_changed_matrix(weight):
    factored = Factored(np.complex128)
    vector = factored.jacobian.toarray()[np.diff(factored.jacobian.indptr).argmax()].conj()
    expected = factored.dense + weight * np.outer(vector, vector.conj())
    _ldl.update(*factored.pattern, *factored.factors, vector, int(np.flatnonzero(vector)[0]), weight)
    np.testing.assert_allclose(factored.product(), expected, atol=1e-12)
    assert not vector.any()
