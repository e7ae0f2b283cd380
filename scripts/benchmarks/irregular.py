"""Error against the number of variables, for a fixed number of sweeps, on models that are no grids.

The models have mixed cardinalities, tables over three variables, and shuffled numbering. They are
long and thin, which keeps the difficulty local and an exact answer within reach.
"""

import argparse
import warnings

import numpy as np
from common import Case, print_header, print_row
from scipy.spatial import Delaunay

import dbcg_torch as dbcg

_BREADTH = 9  # variables across
_LONGEST_SIDE = 2.0
_TRIPLES = 0.1  # of the triangles get a table


def irregular_model(count, strength, seed=0, breadth=_BREADTH):
    """Tables on the sides and some faces of a triangulation of random points in a band."""
    rng = np.random.default_rng(seed)
    points, sizes = rng.random((count, 2)) * [count / breadth, breadth], rng.integers(2, 5, count)
    faces = np.sort(Delaunay(points).simplices)
    sides = faces[:, [[0, 1], [0, 2], [1, 2]]]
    short = np.linalg.norm(np.diff(points[sides], axis=2), axis=(2, 3)) < _LONGEST_SIDE
    triples = faces[short.all(1) & (rng.random(len(faces)) < _TRIPLES)]
    scopes = [*np.arange(count)[:, None], *np.unique(sides[short], axis=0), *triples]
    factors = [
        dbcg.Factor(
            scope.tolist(), rng.normal(0, strength if len(scope) > 1 else 0.5, sizes[scope])
        )
        for scope in scopes
    ]
    return dbcg.Model(sizes.tolist(), factors)


def cell(case, **options):
    result = dbcg.marginals(case.model, method="annealed", **options)
    return f"{case.error(result):.2g}{'*' * result.converged}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variables", type=int, nargs="+", default=[300, 1000, 3000, 10000])
    parser.add_argument("--strength", type=float, default=2.5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    print_header("Variables", "300 sweeps, 256 chains, α = β = 4", "20 s, defaults")
    for count in arguments.variables:
        model = irregular_model(count, arguments.strength)
        case = Case(model, {}, dict(dbcg.marginals(model, method="exact")), None)
        fixed = cell(case, sweeps=300, chains=256, alpha=4, beta=4, seed=0)
        print_row(f"{count:,}", fixed, cell(case, time=20, seed=0))
