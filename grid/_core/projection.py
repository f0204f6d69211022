"""Least squares with exact constraints, and what it leaves unexplained.

The rows of A are weighted, so that their noise has unit variance. Some rows, C, must hold exactly.
They stay in A as well, which changes no solution and makes A^H A definite. With E the columns of the
identity that pick those rows, and M = [A E],

    K = M^H M - diag(0, I) = [A^H A  C^H; C  0],        S = I - M K^-1 M^H.

S v is the residual of fitting v, with the Lagrange multipliers in the constraints' rows. All the
statistics of a fit are products with S. K is factorised without pivoting: each multiplier is
eliminated right after the voltage of its own bus, so that its pivot is not zero.

In place of constraints there may be *deviations*: further unknowns, with the columns N and a unit normal prior
each. Then M = [A N] and K = M^H M + diag(0, I), and v^H S v includes what the prior costs.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from phasord.grid._core.rows import Rows
from phasord.grid._network import Network
from phasord.grid._ordering import analyse_pattern, minimum_degree_order
from phasord.kernels import _ldl, _least_squares
from phasord.kernels._jit import Bools, Floats, Ints
from phasord.kernels._ldl import Scalars

# Keeps the pivots of unobservable buses, and of constraints that repeat others, away from zero.
_DAMPING = 1e-14


@dataclass(frozen=True, eq=False)
class Elimination:
    """`position` gives the place in L of each unknown, and then of each multiplier or deviation."""

    position: Ints
    starts: Ints
    rows: Ints
    width: int


def plan_elimination(
    network: Network, rows: Rows, held: Ints, width: int, copies: int = 1, *, padded: bool
) -> Elimination:
    """For `width` unknowns per bus and as many multipliers per `held` row, in independent `copies`.

    The variance of a parameter's multiplier needs K^-1 between all the unknowns of the rows that the
    parameter moves. `padded` adds those entries to the pattern.
    """
    buses, height = len(network.buses), len(rows.bus)
    of_rows = rows.buses_of_rows(network)
    multipliers = sparse.csr_array((np.ones(len(held)), (held, np.arange(len(held)))), (height, len(held)))
    cliques = sparse.hstack([of_rows, multipliers], format="csr")
    if padded:
        cliques = sparse.vstack([cliques, rows.rows_of_branches() @ cliques], format="csr")
    links = (cliques.T @ cliques).tocsr()
    rank = np.argsort(minimum_degree_order(links[:buses, :buses]))
    order = np.argsort(np.concatenate([rank, rank[rows.bus[held]]]), kind="stable")
    pattern = analyse_pattern(links, order)
    offsets, entries = np.arange(copies)[:, None], len(pattern.rows)
    starts = np.append(pattern.starts[:-1] + entries * offsets, entries * copies)
    ranks = pattern.rank + len(pattern.rank) * offsets
    nodes = np.concatenate([ranks[:, :buses].ravel(), ranks[:, buses:].ravel()])
    wide = _least_squares.widen_pattern(starts, (pattern.rows + len(pattern.rank) * offsets).ravel(), width)
    return Elimination((nodes[:, None] * width + np.arange(width)).ravel(), *wide, width)


class Projection:
    def __init__(
        self,
        jacobian: sparse.csr_array,
        exact_rows: Ints,
        elimination: Elimination,
        deviations: sparse.csc_array | None = None,
    ) -> None:
        self.jacobian = jacobian
        (height, unknowns), size = jacobian.shape, len(elimination.starts) - 1
        self._pattern = elimination.starts, elimination.rows
        whole = (
            jacobian if deviations is None else sparse.hstack([jacobian, deviations.tocsr()], format="csr")
        )
        self._unknowns, self._deviations, self._multipliers = np.split(
            elimination.position, [unknowns, whole.shape[1]]
        )
        ends = whole.indptr[exact_rows + 1]
        columns = np.insert(elimination.position[whole.indices], ends, self._multipliers)
        starts = whole.indptr + np.searchsorted(exact_rows, np.arange(height + 1))
        self._by_rows = starts, columns, np.insert(whole.data, ends, 1.0)
        self._matrix = sparse.csr_array(self._by_rows[::-1], (height, size))
        lower, diagonal = np.zeros(len(elimination.rows), jacobian.dtype), np.zeros(size)
        by_columns = compressed(self._matrix.tocsc())
        _least_squares.multiply_on_pattern(by_columns, self._by_rows, *self._pattern, lower, diagonal)
        diagonal[self._deviations] += 1.0
        diagonal = np.where(diagonal > 1e-20, diagonal * (1 + _DAMPING), 1.0)
        diagonal[self._multipliers] = -100 * _DAMPING
        in_pairs = elimination.width == 2 and lower.dtype == np.float64
        (_least_squares.factorise_in_pairs if in_pairs else _ldl.factorise)(*self._pattern, lower, diagonal)
        self._factors = lower, diagonal

    def fit(self, target: Scalars) -> Scalars:
        """The unknowns that come closest to `target`."""
        return self._solve(target)[self._unknowns]

    def step(self, target: Scalars) -> Scalars:
        """`fit` without its refinement, for an iteration that will mend the rounding itself."""
        return self._solve_once(self._transposed(target))[self._unknowns]

    def remainder(self, target: Scalars) -> Scalars:
        """S times `target`."""
        return np.asarray(target - self._matrix @ self._solve(target))

    def unexplained(self, columns: sparse.csc_array) -> tuple[Floats, Floats]:
        """The diagonals of B^H S B and of B^H B."""
        return _least_squares.unexplained_squares(
            compressed(columns), self._by_rows, *self._pattern, *self._inverse
        )

    def variances(self) -> Floats:
        """Of the unknowns."""
        return np.maximum(self._inverse[1][self._unknowns], 0.0)

    def redundancies(self) -> Floats:
        """The diagonal of S: the share of each row's own error that shows in its residual."""
        return self.unexplained(sparse.eye_array(self._matrix.shape[0], format="csc"))[0]

    def deviations(self, target: Scalars) -> tuple[Scalars, Floats]:
        """Those that go with `step`, and their variances."""
        return self._solve_once(self._transposed(target))[self._deviations], self._inverse[1][
            self._deviations
        ]

    def draw(self, random: np.random.Generator, further_error: Floats) -> tuple[Floats, Floats]:
        """Errors that the unknowns and the deviations could have: those of a fit of pure noise."""
        pull = self._transposed(random.standard_normal(len(further_error)) + further_error)
        pull[self._deviations] += random.standard_normal(len(self._deviations))
        errors = self._solve_once(pull)
        return errors[self._unknowns], errors[self._deviations]

    def undetermined(self) -> Bools:
        """The unknowns that the rows leave free: those that a fit of exact, random data gets wrong."""
        truth = np.random.default_rng(0).standard_normal(len(self._unknowns))
        return np.asarray(~(np.abs(self.fit(self.jacobian @ truth) - truth) < 1e-4))

    def _solve(self, target: Scalars) -> Scalars:
        """K^-1 M^H `target`, refined once, as normal equations lose twice the digits that A does."""
        solution = self._solve_once(self._transposed(target))
        defect = self._transposed(target - self._matrix @ solution)
        defect[self._multipliers] += solution[self._multipliers]
        defect[self._deviations] -= solution[self._deviations]
        return np.asarray(solution + self._solve_once(defect))

    def _solve_once(self, vector: Scalars) -> Scalars:
        _ldl.solve(*self._pattern, *self._factors, vector)
        return vector

    def _transposed(self, vector: Scalars) -> Scalars:
        return np.asarray(self._transpose @ vector.conj()).conj()

    @cached_property
    def _transpose(self) -> sparse.csc_array:
        return self._matrix.T

    @cached_property
    def _inverse(self) -> tuple[Scalars, Floats]:
        lower, diagonal = map(np.zeros_like, self._factors)
        _ldl.invert_selected(*self._pattern, *self._factors, lower, diagonal)
        return lower, diagonal


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Ints, Ints, Scalars]:
    """The arrays of a matrix as the kernels take them."""
    return np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data
