"""Least squares with exact constraints, and what it leaves unexplained.

The rows of A are weighted, so that their noise has unit variance. Some rows, C, must hold exactly.
They stay in A as well, which changes no solution and makes A^H A definite. With E the columns of the
identity that pick those rows, and M = [A E],

    K = M^H M - diag(0, I) = [A^H A  C^H; C  0],        S = I - M K^-1 M^H.

S v is the residual of fitting v, with the Lagrange multipliers in the constraints' rows. All the
statistics of a fit are products with S. K is factorised without pivoting: each multiplier is
eliminated right after the voltage of its own bus, so that its pivot is not zero.

In place of constraints there may be *deviations*: further unknowns, with the columns N and a unit normal prior
each, so that v^H S v includes what the prior costs. Squaring an injection's row would then tie together the
deviations of all the branches at its bus, and fill L many times over. So those rows, J, are not squared, but get
a multiplier each, which comes to minus their residual (Hachtel's form). With F the other rows of [A N],

    K = [F^H F + diag(0, I)  J^H; J  -I],        S = diag(I, 0) - diag(F, I) K^-1 diag(F, I)^H,

and K has only the pattern of the bus admittance matrix. Each multiplier goes just before its own bus's voltage.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from phasord.grid._core.rows import Rows
from phasord.grid._network import Network
from phasord.grid._ordering import Pattern, analyse_cliques, order_cliques
from phasord.kernels import _ldl, _least_squares
from phasord.kernels._jit import Bools, Floats, Ints
from phasord.kernels._ldl import Scalars
from phasord.kernels._least_squares import PlacedRows

# Keeps the pivots of unobservable buses, and of constraints that repeat others, away from zero.
_DAMPING = 1e-14
_LEAST_PIVOT = 0.05
"""In Hachtel's form a bus whose readings are lost may be fixed only by a neighbour's injection, whose multiplier
comes later. Raising its pivot holds its step to zero, with a sigma of several pu, which moves no solution."""


@dataclass(frozen=True, eq=False)
class Elimination:
    """`position` gives the place in L of each unknown, and then of each deviation and each multiplier."""

    position: Ints
    starts: Ints
    rows: Ints
    width: int
    """2 if the columns of L come in pairs with one pattern. A row's entries for one bus are then a pair too."""

    @classmethod
    def of(cls, pattern: Pattern, widths: Ints, copies: int) -> "Elimination":
        """For independent `copies` of a pattern whose nodes each stand for `widths` columns of L.

        Its `position` has the shape (copies, nodes), and gives the first of those columns.
        """
        firsts = np.append(0, np.cumsum(widths[pattern.order]))
        starts, rows = _least_squares.widen_pattern(pattern.starts, pattern.rows, firsts)
        offsets = np.arange(copies)[:, None]
        if copies > 1:
            starts = np.append(starts[:-1] + len(rows) * offsets, len(rows) * copies)
            rows = (rows + firsts[-1] * offsets).ravel()
        return cls(firsts[pattern.rank] + firsts[-1] * offsets, starts, rows, 1 if (widths % 2).any() else 2)


def plan_elimination(
    network: Network, rows: Rows, held: Ints, width: int, copies: int = 1, *, padded: bool
) -> Elimination:
    """For `width` unknowns per bus and as many multipliers per `held` row, in independent `copies`.

    The variance of a parameter's multiplier needs K^-1 between all the unknowns of the rows that the
    parameter moves. `padded` adds those entries to the pattern.
    """
    buses, of_rows = len(network.buses), rows.buses_of_rows(network)
    members = np.insert(of_rows.indices, of_rows.indptr[held + 1], buses + np.arange(len(held)))
    starts = of_rows.indptr + np.searchsorted(held, np.arange(len(of_rows.indptr)))
    cliques = sparse.csr_array((np.ones(len(members)), members, starts), (len(rows.bus), buses + len(held)))
    if padded:
        cliques = sparse.vstack([cliques, rows.rows_of_branches() @ cliques], format="csr")
    rank = np.argsort(order_cliques(cliques, buses))
    order = np.argsort(np.concatenate([rank, rank[rows.bus[held]]]), kind="stable")
    plan = Elimination.of(analyse_cliques(cliques, order), np.full(len(order), width), copies)
    nodes = np.append(plan.position[:, :buses], plan.position[:, buses:])
    return replace(plan, position=(nodes[:, None] + np.arange(width)).ravel())


class Projection:
    """`held_rows` have a multiplier. They are exact, unless there are `deviations`."""

    def __init__(
        self,
        jacobian: sparse.csr_array,
        held_rows: Ints,
        elimination: Elimination,
        deviations: sparse.sparray | None = None,
    ) -> None:
        self.jacobian = self._matrix = jacobian
        if deviations is not None:
            self._matrix = sparse.hstack([jacobian, deviations.tocsr()], format="csr")
        self._held_rows, self._are_exact = held_rows, deviations is None
        (height, columns), unknowns = self._matrix.shape, jacobian.shape[1]
        self._places, self._multipliers = elimination.position[:columns], elimination.position[columns:]
        self._unknowns, self._deviations = self._places[:unknowns], self._places[unknowns:]
        multiplier = np.full(height, -1)
        multiplier[held_rows] = self._multipliers
        self._rows = PlacedRows(*compressed(self._matrix), self._places, multiplier, self._are_exact)
        self._pattern = elimination.starts, elimination.rows
        self._is_in_pairs = elimination.width == 2 and jacobian.dtype == np.float64
        self._factors = self._factorise()

    def fit(self, target: Scalars) -> Scalars:
        """The unknowns that come closest to `target`."""
        return self._solve(target)[self._unknowns]

    def step(self, target: Scalars) -> Scalars:
        """`fit` without its refinement, for an iteration that will mend the rounding itself."""
        return self._divide(self._pull(target))[self._unknowns]

    def remainder(self, target: Scalars) -> Scalars:
        """S times `target`."""
        solution = self._solve(target)
        return self._with_multipliers(target - self._matrix @ solution[self._places], solution)

    def unexplained(self, columns: sparse.csc_array) -> tuple[Floats, Floats]:
        """The diagonals of B^H S B and of B^H B."""
        vectors = compressed(columns)
        return _least_squares.unexplained_squares(vectors, self._rows, *self._pattern, *self._inverse)

    def variances(self) -> Floats:
        """Of the unknowns."""
        return np.maximum(self._inverse[1][self._unknowns], 0.0)

    def redundancies(self) -> Floats:
        """The diagonal of S: the share of each row's own error that shows in its residual."""
        return self.unexplained(sparse.eye_array(self._matrix.shape[0], format="csc"))[0]

    def deviations(self, target: Scalars) -> tuple[Scalars, Floats]:
        """Those that go with `step`, and their variances."""
        return self._divide(self._pull(target))[self._deviations], self._inverse[1][self._deviations]

    def draw(self, random: np.random.Generator, further_error: Floats) -> tuple[Floats, Floats]:
        """Errors that the unknowns and the deviations could have: those of a fit of pure noise."""
        pull = self._pull(random.standard_normal(len(further_error)) + further_error)
        pull[self._deviations] += random.standard_normal(len(self._deviations))
        errors = self._divide(pull)
        return errors[self._unknowns], errors[self._deviations]

    def undetermined(self) -> Bools:
        """The unknowns that the rows leave free: those that a fit of exact, random data gets wrong."""
        truth = np.random.default_rng(0).standard_normal(len(self._unknowns))
        return np.asarray(~(np.abs(self.fit(self.jacobian @ truth) - truth) < 1e-4))

    def _factorise(self) -> tuple[Scalars, Floats]:
        starts, rows = self._pattern
        lower, diagonal = np.zeros(len(rows), self.jacobian.dtype), np.zeros(len(starts) - 1)
        lanes = (0, 1) if self._is_in_pairs and not len(self._deviations) else (0,)
        _least_squares.add_squares(self._rows, lanes, starts, rows, lower, diagonal)
        _least_squares.add_borders(self._rows, starts, rows, lower)
        diagonal[self._deviations] += 1.0
        is_hachtel = len(self._held_rows) > 0 and not self._are_exact
        diagonal = np.where(diagonal > 1e-20, diagonal * (1 + _DAMPING), 0.0 if is_hachtel else 1.0)
        diagonal[self._multipliers] = -1.0 if is_hachtel else -100 * _DAMPING
        if self._is_in_pairs:
            _least_squares.factorise_in_pairs(starts, rows, lower, diagonal, is_hachtel * _LEAST_PIVOT)
        else:
            _ldl.factorise(starts, rows, lower, diagonal)
        return lower, diagonal

    def _solve(self, target: Scalars) -> Scalars:
        """Refined once, as normal equations lose twice the digits that A does."""
        solution = self._divide(self._pull(target))
        return np.asarray(solution + self._divide(self._pull(target, solution)))

    def _pull(self, target: Scalars, solution: Scalars | None = None) -> Scalars:
        """The right-hand side for `target`, less K times `solution`."""
        pull = np.zeros(len(self._factors[1]), np.result_type(target, self._factors[0]))
        if solution is None:
            solution = np.zeros_like(pull)
        else:
            target = target - self._matrix @ solution[self._places]
        pull[self._places] = (self._transpose @ self._with_multipliers(target, solution).conj()).conj()
        pull[self._deviations] -= solution[self._deviations]
        pull[self._multipliers] = target[self._held_rows]
        if not self._are_exact:
            pull[self._multipliers] += solution[self._multipliers]
        return pull

    def _with_multipliers(self, residual: Scalars, solution: Scalars) -> Scalars:
        held, remainder = self._held_rows, residual.copy()
        remainder[held] = self._are_exact * residual[held] - solution[self._multipliers]
        return remainder

    def _divide(self, vector: Scalars) -> Scalars:
        """K^-1 times `vector`, in place."""
        _ldl.solve(*self._pattern, *self._factors, vector)
        return vector

    @cached_property
    def _transpose(self) -> sparse.csc_array:
        return self._matrix.T

    @cached_property
    def _inverse(self) -> tuple[Scalars, Floats]:
        lower, diagonal = map(np.zeros_like, self._factors)
        invert = _least_squares.invert_in_pairs if self._is_in_pairs else _ldl.invert_selected
        invert(*self._pattern, *self._factors, lower, diagonal)
        return lower, diagonal


def compressed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Ints, Ints, Scalars]:
    """The arrays of a matrix as the kernels take them."""
    return np.asarray(matrix.indptr, np.int64), np.asarray(matrix.indices, np.int64), matrix.data
