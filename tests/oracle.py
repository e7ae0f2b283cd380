"""Small models, their answers by enumeration, and Monte Carlo tolerances. Numpy only."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch

import dbcg_torch as dbcg

FALSE_ALARM = 1e-10  # for each compared number, whatever the seed


@dataclass
class Enumerated:
    states: np.ndarray  # (joint states, variables)
    probabilities: np.ndarray
    log_z: float
    sizes: tuple

    def marginal(self, *scope):
        table = np.zeros([self.sizes[v] for v in scope])
        np.add.at(table, tuple(self.states[:, v] for v in scope), self.probabilities)
        return table

    def draw(self, count, rng):
        return self.states[rng.choice(len(self.states), count, p=self.probabilities)]

    def frequencies(self, draws):
        cells = np.ravel_multi_index(tuple(np.asarray(draws).T), self.sizes)
        return np.bincount(cells, minlength=len(self.states)) / len(draws)


def enumerate_model(model, evidence=None):
    states = np.array(list(itertools.product(*map(range, model.cardinalities))))
    scores = np.zeros(len(states))
    for factor in model.factors:
        scores += factor.log_values.detach().numpy()[tuple(states[:, v] for v in factor.scope)]
    for variable, state in (evidence or {}).items():
        scores[states[:, variable] != state] = -np.inf
    weights = np.exp(scores - scores.max())
    log_z = scores.max() + math.log(weights.sum())
    return Enumerated(states, weights / weights.sum(), log_z, model.cardinalities)


def tolerance(probability, draws):
    """Bernstein's bound for the mean of independent numbers in [0, 1]."""
    level = math.log(2 / FALSE_ALARM)
    variance = np.clip(probability * (1 - probability), 0, None)
    return np.sqrt(2 * variance * level / draws) + 2 * level / (3 * draws)


def assert_frequencies(observed, expected, draws):
    observed = np.asarray(observed)
    assert (observed[expected == 0] == 0).all()
    np.testing.assert_array_less(np.abs(observed - expected), tolerance(expected, draws))


def assert_marginals(result, truth, draws=None):
    """Exactly, or as the mean of `draws` independent draws would; a whole chain is no worse."""
    for variable in range(len(truth.sizes)):
        if draws:
            assert_frequencies(result[variable], truth.marginal(variable), draws)
        else:
            np.testing.assert_allclose(
                result[variable].detach(), truth.marginal(variable), atol=1e-9
            )


def random_model(seed, variables=7, factors=12, zeros=0.15, strength=0.6, most_states=3):
    """No zero involves a state 0, so single-site moves connect all valid states."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, most_states + 1, variables).tolist()
    tables = []
    for _ in range(factors):
        scope = rng.choice(variables, rng.choice([1, 2, 2, 2, 3]), replace=False).tolist()
        values = strength * rng.standard_normal([sizes[v] for v in scope])
        corner = values[(slice(1, None),) * len(scope)]
        corner[rng.random(corner.shape) < zeros] = -np.inf
        tables.append(dbcg.Factor(scope, values))
    return dbcg.Model(sizes, tables)


def complete_model(seed, variables=8, strength=0.3):
    """Every pair is joined, so no narrow plan solves it."""
    rng = np.random.default_rng(seed)
    scopes = [(v,) for v in range(variables)] + list(itertools.combinations(range(variables), 2))
    factors = [dbcg.Factor(s, strength * rng.standard_normal([2] * len(s))) for s in scopes]
    return dbcg.Model([2] * variables, factors)


def two_modes(variables=10, coupling=2.0, field=0.14):
    """All agree on 0 or all on 1, with odds of about 1 to 4."""
    agree = coupling * torch.eye(2, dtype=torch.float64)
    factors = [dbcg.Factor(pair, agree) for pair in itertools.combinations(range(variables), 2)]
    factors += [dbcg.Factor((v,), [0.0, field]) for v in range(variables)]
    return dbcg.Model([2] * variables, factors)


def from_tables(sizes, tables, **names):
    """A model from {scope: probabilities}."""
    logs = (torch.tensor(table, dtype=torch.float64).log() for table in tables.values())
    return dbcg.Model(sizes, map(dbcg.Factor, tables, logs), **names)


def noisy_copy(**names):
    """P(A=1) = 0.3, and B copies A with probability 0.8."""
    return from_tables([2, 2], {(0,): [0.7, 0.3], (0, 1): [[0.8, 0.2], [0.2, 0.8]]}, **names)
