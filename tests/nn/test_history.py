"""One layer through a random history of calls, each compared with enumeration."""

import math

import crowds
import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from oracle import assert_frequencies, enumerate_model, tolerance

import dbcg_torch as dbcg

SIZES = 2, 3, 2, 2, 3
SCOPES = (0,), (1,), (0, 1), (1, 2), (2, 3), (3, 0), (1, 3, 4), (4, 2)
CHAINS = 2048
CALLS = st.fixed_dictionaries(
    {
        "number": st.integers(0, 2**32),
        "kind": st.sampled_from(["new", "zeros", "one axis", "same", "same"]),
        "mask": st.sampled_from([None, None, -math.inf, -1e4, -1e9]),
        "observed": st.sampled_from([0, 0, 1, 2]),
        "batch": st.sampled_from([1, 1, 2, 3]),
        "gradient": st.booleans(),
    }
)


def next_tables(last, rng, kind, mask, batch):
    """(batch, *states) each. No mask involves a state 0, so single sites connect all states."""
    if kind == "same" and last and len(last[0]) == batch:
        return last
    tables = []
    for scope in SCOPES:
        shape = [batch, *(SIZES[v] for v in scope)]
        varying = shape if kind != "one axis" else [*shape[:2], *[1] * (len(scope) - 1)]
        table = np.broadcast_to(
            0.6 * (kind != "zeros") * rng.standard_normal(varying), shape
        ).copy()
        corner = table[:, *[slice(1, None)] * len(scope)]
        corner[rng.random(corner.shape) < 0.3 * (mask is not None)] = mask
        tables.append(table)
    return tables


def history(layer, calls):
    """For each call and model of its batch: the value, its gradients if any, and the truth."""
    tables = None
    for call in calls:
        rng = np.random.default_rng(call["number"])
        tables = next_tables(tables, rng, call["kind"], call["mask"], call["batch"])
        evidence = dict.fromkeys(rng.choice(len(SIZES), call["observed"]).tolist(), 0)
        tensors = [torch.tensor(table, requires_grad=True) for table in tables]
        with torch.set_grad_enabled(call["gradient"]):
            values = layer(dbcg.Model(SIZES, map(dbcg.Factor, SCOPES, tensors)), evidence)
        gradients = torch.autograd.grad(values.sum(), tensors) if call["gradient"] else ()
        for row, value in enumerate(values.tolist()):
            single = dbcg.Model(SIZES, map(dbcg.Factor, SCOPES, (own[row] for own in tables)))
            yield value, [own[row].numpy() for own in gradients], enumerate_model(single, evidence)


@settings(max_examples=40)
@given(st.lists(CALLS, min_size=2, max_size=10))
def test_every_exact_call_is_right(calls):
    layer = dbcg.nn.LogPartition()
    for value, gradients, truth in history(layer, calls):
        assert layer.exact and value == pytest.approx(truth.log_z, abs=1e-9)
        for scope, gradient in zip(SCOPES, gradients, strict=False):
            np.testing.assert_allclose(gradient, truth.marginal(*scope), atol=1e-9)


@pytest.mark.parametrize("options", [{"method": "annealed"}, {"method": "sbcg", "alpha": 2}])
@settings(max_examples=8, phases=[Phase.generate])
@given(calls=st.lists(CALLS, min_size=2, max_size=8))
def test_every_sampled_call_is_within_its_error(seed, options, calls):
    """`error` holds three standard errors, so twice that is as safe as the other tolerances."""
    layer = dbcg.nn.LogPartition(chains=CHAINS, sweeps=20, beta=0, seed=seed, **options)
    for value, gradients, truth in history(layer, calls):
        assert abs(value - truth.log_z) <= 2 * layer.error + 1e-5 and layer.error < 2
        for scope, gradient in zip(SCOPES, gradients, strict=False):
            expected = truth.marginal(*scope)
            np.testing.assert_array_less(abs(gradient - expected), tolerance(expected, CHAINS))


def assert_follows(layer, model, log_z, marginal):
    """The value is within its error, and the gradient is that of the layer's 64 chains."""
    unary = model.factors[0].log_values.requires_grad_()
    value = layer(model)
    assert abs(float(value.detach()) - log_z) <= 2 * layer.error + 0.1 and not layer.exact
    found = torch.autograd.grad(value, unary)[0] / len(model.cardinalities)
    assert_frequencies(found, marginal.numpy(), 64)


@settings(max_examples=10, phases=[Phase.generate])
@given(
    st.lists(st.tuples(st.floats(-0.004, 0.004), st.floats(-0.06, 0.06)), min_size=4, max_size=8)
)
def test_the_chains_follow_the_weight_from_mode_to_mode(seed, changes):
    layer, coupling, field = dbcg.nn.LogPartition(seed=seed), 0.06, 0.05
    for more_coupling, more_field in changes:
        coupling, field = coupling + more_coupling, field + more_field
        assert_follows(layer, *crowds.spins(coupling, field))


@pytest.mark.parametrize("calls", [7, 40])
def test_a_field_that_drifts_turns_the_chains_however_slow_it_is(seed, calls):
    layer = dbcg.nn.LogPartition(seed=seed)
    for field in np.linspace(0.1, -0.2, calls):
        assert_follows(layer, *crowds.spins(0.05, field))
    assert layer.error < 1


def test_mirror_images_that_are_no_relabellings_are_weighed_apart(seed):
    layer = dbcg.nn.LogPartition(seed=seed)
    for field in (0.08, 0.04, 0.0, -0.04, -0.08):
        assert_follows(layer, *crowds.spins(0.12, field, cost=1.5))


def test_the_chains_cross_a_barrier_in_both_directions(seed):
    layer = dbcg.nn.LogPartition(method="annealed", seed=seed)
    for pull in (4.0, 4.6, 5.8, 6.0, 4.6, 4.0):
        assert_follows(layer, *crowds.potts(pull, tilt=4.0))


@pytest.mark.parametrize("mask", [-40, -300, -1e4, -1e9, -1e20, torch.finfo(torch.float32).min])
@pytest.mark.parametrize("method", ["annealed", "gibbs"])
def test_a_finite_mask_is_a_constraint(seed, method, mask):
    model = dbcg.Model([2, 2], [dbcg.Factor((0, 1), torch.tensor([[mask, 0.0], [0, 0]]))])
    layer = dbcg.nn.LogPartition(method=method, chains=1024, seed=seed)
    for _ in range(3):
        assert abs(float(layer(model)) - math.log(3)) <= 2 * layer.error < 2
