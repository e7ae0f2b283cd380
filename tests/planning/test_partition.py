"""Algorithms 1 and 2, and the dependence that steers them."""

import itertools
import math
import random

import networkx
import numpy as np
import opt_einsum
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dbcg_torch._arrays import Ragged, boundaries, integers
from dbcg_torch._model.network import Network, products
from dbcg_torch._planning.elimination import Limit, never
from dbcg_torch._planning.loops.filling import FillGraph
from dbcg_torch._planning.partition.blocks import colour, greedy_block
from dbcg_torch._planning.partition.collapse import greedy_collapse
from dbcg_torch._planning.partition.dependence import Dependence
from dbcg_torch._planning.partition.overlap import overlapping_pass
from dbcg_torch._planning.partition.partitioner import Bounds, Partitioner
from dbcg_torch._planning.paths import MinFill
from dbcg_torch._planning.stages.stage import plan_collapse
from dbcg_torch._sampling.chains.histograms import AllPairs, NearPairs

A, B, C, D, E, F = range(6)


def network_of(scopes, sizes=None):
    scopes = Ragged.of(scopes)
    sizes = integers(sizes or [2] * (scopes.values.max() + 1))
    starts = boundaries(products(scopes, sizes))
    return Network(sizes, scopes, starts[:-1], int(starts[-1]))


def graph_of(network):
    return {v: network.neighbours[v].tolist() for v in network.variables.tolist()}


FIGURE_1 = network_of([(A, B), (B, C), (C, D), (D, A), (E, A), (E, C), (F, B), (F, D)])


def dependence(count, values):
    return Dependence(count, np.array(list(values)).T, np.array(list(values.values())))


def eliminate(graph, order):
    """The plain way: the graph left, the order's width, and the edges added."""
    graph, width, added = networkx.Graph(graph), 0, 0
    for vertex in order:
        width = max(width, graph.degree(vertex))
        missing = [e for e in itertools.combinations(graph[vertex], 2) if not graph.has_edge(*e)]
        added += len(missing)
        graph.add_edges_from(missing)
        graph.remove_node(vertex)
    return graph, width, added


def random_case(seed):
    rng = random.Random(seed)
    count = rng.randint(5, 40)
    scopes = [(v,) for v in range(count)]
    scopes += [tuple(rng.sample(range(count), rng.randint(2, 3))) for _ in range(2 * count)]
    measured = dependence(count, {p: rng.random() for p in itertools.combinations(range(count), 2)})
    return network_of(scopes), measured if seed % 2 else Dependence.unknown(count), rng


def test_example_1_collapsing_both_breaks_the_block_and_collapsing_one_keeps_it():
    tied = dependence(6, dict.fromkeys(itertools.combinations([A, B, C, D], 2), 0.5))
    limit, rng = Limit(2), random.Random(0)

    def blocks_after(collapsed):
        left = plan_collapse(FIGURE_1, integers(list(collapsed))).network
        return list(map(set, greedy_block(left, limit, tied, rng).tolist()))

    both = greedy_collapse(FIGURE_1, limit, 100, tied, rng)
    assert set(both) == {E, F}
    assert sorted(map(len, blocks_after(both))) == [1, 3]
    (one,) = greedy_collapse(FIGURE_1, limit, 1, tied, rng)
    assert blocks_after([one]) == [{A, B, C, D}, {E, F} - {one}]


@given(
    st.integers(0, 10**6), st.integers(0, 5), st.integers(0, 5), st.integers(0, 30), st.booleans()
)
def test_no_partition_exceeds_its_bounds(seed, alpha, beta, gamma, overlapping):
    network, measured, rng = random_case(seed)
    partitioner = Partitioner(network, Bounds(alpha, beta, gamma, 1e6, 1e6), 1e8, never)
    collapsed = partitioner.collapse(measured, rng)
    left, width, _ = eliminate(graph_of(network), collapsed)
    assert width <= alpha and (alpha or not len(collapsed))
    assert eliminate(graph_of(network), collapsed)[2] <= gamma
    earlier = []
    for _ in range(2):
        rest = plan_collapse(network, collapsed).network
        earlier.append(partitioner.block(rest, measured, rng, earlier if overlapping else None))
        blocks = earlier[-1].tolist()
        assert sorted(itertools.chain(*blocks)) == sorted(left)
        assert all(eliminate(left.subgraph(block), block)[1] <= beta for block in blocks)


@given(st.integers(0, 10**6))
def test_fill_stays_current_through_eliminations_and_removals(seed):
    network, _, rng = random_case(seed)
    edges, plain = network.neighbours, networkx.Graph(graph_of(network))
    graph = FillGraph(edges.bounds, edges.values, np.log(network.cardinalities))
    while plain:
        asked = rng.sample(sorted(plain), (len(plain) + 1) // 2)  # the rest are counted later
        assert [graph.fill(v) for v in asked] == [eliminate(plain, [v])[2] for v in asked]
        for vertex in rng.sample(sorted(plain), min(4, len(plain))):
            if rng.random() < 0.5:
                graph.eliminate(vertex)
                plain = eliminate(plain, [vertex])[0]
            else:
                graph.remove(vertex)
                plain.remove_node(vertex)


def test_collapse_prefers_the_dependent_variable_among_equals():
    ring = network_of([(v, (v + 1) % 6) for v in range(6)])
    measured = dependence(6, {(4, 0): 0.5, (4, 1): 0.5})
    assert greedy_collapse(ring, Limit(2), 1, measured, random.Random(0)).tolist() == [4]


@given(st.integers(0, 10**6))
def test_greedy_block_merges_as_algorithm_2_does(seed):
    """At width 1 a block fits exactly when it is a forest, so no heuristic is involved."""
    network, measured, rng = random_case(2 * seed + 1)
    graph = networkx.Graph(graph_of(network))
    blocks = [[v] for v in graph]
    matrix = np.zeros((len(graph), len(graph)))
    matrix[tuple(measured.pairs)] = measured.values
    matrix += matrix.T
    while pairs := [
        (a, b)
        for a, b in itertools.combinations(blocks, 2)
        if sum(graph.has_edge(u, v) for u in a for v in b) == 1
    ]:
        a, b = max(pairs, key=lambda pair: matrix[np.ix_(*pair)].sum())
        blocks = [block for block in blocks if block not in (a, b)] + [a + b]
    found = greedy_block(network, Limit(1), measured, rng).tolist()
    assert sorted(map(sorted, found)) == sorted(map(sorted, blocks))


def test_overlapping_blocks_leave_out_different_variables():
    grid = network_of(networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(6, 6)).edges)
    passes, rng = [], random.Random(0)
    for _ in range(8):
        passes.append(overlapping_pass(grid, Limit(2), Dependence.unknown(36), passes, rng, never))
    assert all(len(blocks[0]) < 36 for blocks in passes)
    assert {v for blocks in passes for v in blocks[0]} == set(range(36))


def test_blocks_of_one_colour_never_touch():
    network, _, _ = random_case(3)
    groups, graph = colour(network, Ragged.singles(network.variables)), graph_of(network)
    assert len(groups) < len(graph)
    assert not any(set(graph[v]) & set(group) for group in groups for v in group)


def test_scores_follow_equations_1_and_2():
    measured = dependence(4, {(0, 1): 0.4, (0, 2): 0.2, (1, 2): 0.1, (2, 3): 0.3})
    assert measured.omega(Ragged.of([[0, 1], [2, 3]])) == pytest.approx((0.4 + 0.3) / 2)
    assert measured.psi([2, 0]) == pytest.approx((0.2 + 0.1 + 0.3) / 4 + 0.4 / 3)


@pytest.mark.parametrize("kind", [AllPairs, NearPairs])
def test_dependence_is_the_hellinger_distance_from_independence(kind):
    network = network_of([(0, 1), (1, 2)], [2, 3, 2])
    states = torch.tensor([[0, 0, 1, 1, 1, 0], [0, 1, 2, 2, 1, 0], [1, 0, 1, 0, 0, 0]])
    histograms = kind(network, states.device)
    measured = histograms.dependence(histograms.added(None, states.int()))
    assert measured.pairs.shape == (2, 3)
    for (a, b), value in zip(measured.pairs.T, measured.values, strict=True):
        joint = np.zeros((3, 3))
        np.add.at(joint, (states[a].numpy(), states[b].numpy()), 1 / 6)
        product = np.outer(joint.sum(1), joint.sum(0))
        distance = np.linalg.norm(np.sqrt(joint) - np.sqrt(product)) / math.sqrt(2)
        assert value == pytest.approx(distance, abs=1e-5)


def test_min_fill_works_as_an_opt_einsum_optimizer():
    operands = [np.random.default_rng(i).random((3, 3)) for i in range(5)]
    found = opt_einsum.contract("ab,bc,cd,da,ac->b", *operands, optimize=MinFill(random.Random(0)))
    np.testing.assert_allclose(found, np.einsum("ab,bc,cd,da,ac->b", *operands))
