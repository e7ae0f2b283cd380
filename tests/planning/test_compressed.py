"""Drawings and sweeps, from the graph alone."""

import itertools
import math

import numpy as np
import pytest
import torch
from builders import grid_edges
from scipy.spatial import Delaunay

import dbcg_torch as dbcg
from dbcg_torch._planning.compressed.plan import plan_compressed


def planned(scopes, seed):
    scopes = torch.as_tensor(scopes)
    size = int(scopes.max()) + 1
    shuffled = torch.from_numpy(np.random.default_rng(seed).permutation(size))[scopes]
    stack = dbcg.FactorStack(shuffled, torch.zeros([2] * scopes.shape[1]))
    return plan_compressed(dbcg.Model([2] * size, [stack])._structure.network, math.inf)


def triangles(seed):
    return Delaunay(np.random.default_rng(seed).random((300, 2))).simplices.astype(int)


def test_a_shuffled_grid_is_swept_both_ways_by_a_line_as_long_as_its_side(seed):
    plan = planned(grid_edges(15, 15), seed)
    assert not plan.crossings and all(each.width <= 18 for each in plan.directions)
    ends = [{each.steps[n].variables[0] for n in (0, -1)} for each in plan.directions]
    assert not ends[0] & ends[1]


def test_a_strip_is_only_swept_lengthwise(seed):
    assert all(each.width <= 9 for each in planned(grid_edges(5, 60), seed).directions)


@pytest.mark.parametrize("arity", [2, 3])
def test_nothing_crosses_in_a_mesh(arity, seed):
    scopes = {
        part for each in triangles(seed) for part in itertools.combinations(sorted(each), arity)
    }
    assert not planned(sorted(scopes), seed).crossings


def test_a_long_edge_crosses_little(seed):
    plan = planned([*grid_edges(15, 15).tolist(), (48, 176)], seed)
    assert 0 < plan.crossings <= 30
