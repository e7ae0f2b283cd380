"""The CRF module, against pytorch-crf and against enumeration."""

import itertools
import math
import pickle

import pytest
import torch
from builders import randn
from processes import ranks

import dbcg_torch as dbcg
from dbcg_torch.nn import CRF

pytestmark = pytest.mark.filterwarnings("ignore:where received a uint8")

MASK = torch.tensor([[1, 1, 1, 1], [1, 0, 1, 0], [0, 1, 1, 1], [0, 0, 1, 0]]).bool()
RULES = {"forbidden_transitions": [(0, 2), (1, 1)], "forbidden_starts": [2], "forbidden_ends": {1}}


def trained(crf, seed):
    for number, scores in enumerate(crf.double().parameters()):
        scores.data = randn(seed + 100 + number, *scores.shape)
    return crf


def log_probabilities(crf, emissions, rules):
    """Of every path that is allowed through one sequence's kept places."""
    found = {}
    for path in itertools.product(range(crf.num_tags), repeat=len(emissions)):
        steps = [*itertools.pairwise(path)]
        if rules and (path[0] == 2 or path[-1] == 1 or {*steps} & {(0, 2), (1, 1)}):
            continue
        ends = crf.start_transitions[path[0]] + crf.end_transitions[path[-1]]
        moves = sum(crf.transitions[step] for step in steps)
        found[path] = emissions[range(len(path)), path].sum() + moves + ends
    log_z = torch.stack([*found.values()]).logsumexp(0)
    return {path: score - log_z for path, score in found.items()}


@pytest.fixture(params=[{}, RULES], ids=["free", "with rules"])
def case(request, seed):
    """A CRF, emissions with NaN where they are masked, and each sequence's paths."""
    crf, emissions = trained(CRF(3, True, **request.param), seed), randn(seed, 4, 4, 3)
    emissions = emissions.where(MASK[..., None], torch.nan).requires_grad_()
    rows = zip(emissions, MASK, strict=True)
    return crf, emissions, [log_probabilities(crf, row[kept], request.param) for row, kept in rows]


def assert_same_with_gradients(found, expected, inputs):
    torch.testing.assert_close(found, expected)
    weights = randn(0, *found.shape, 1)[..., 0]
    torch.testing.assert_close(
        *(torch.autograd.grad((own * weights).sum(), inputs) for own in (found, expected))
    )


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("reduction", ["none", "sum", "mean", "token_mean"])
def test_it_loads_pytorch_crfs_weights_and_gives_its_answers(batch_first, reduction, engine, seed):
    peer = trained(pytest.importorskip("torchcrf").CRF(9, batch_first), seed)
    crf, generator = CRF(9, batch_first).double(), torch.Generator().manual_seed(seed)
    crf.load_state_dict(peer.state_dict())
    tags = torch.randint(9, (20, 12), generator=generator)
    mask = (torch.arange(12) < torch.randint(1, 13, (20, 1), generator=generator)).byte()
    given = [randn(seed, 20, 12, 9).requires_grad_(), tags, mask]
    emissions, tags, mask = given if batch_first else [each.transpose(0, 1) for each in given]
    values = [own(emissions, tags, mask, reduction) for own in (crf, peer)]
    torch.testing.assert_close(*values)
    gradients = (
        torch.autograd.grad(value.sum(), [emissions, *own.parameters()])
        for value, own in zip(values, (crf, peer), strict=True)
    )
    torch.testing.assert_close(*gradients)
    assert crf.decode(emissions, mask) == peer.decode(emissions, mask)
    assert crf.decode(emissions) == peer.decode(emissions) and repr(crf) == repr(peer)


def test_the_kept_places_form_one_chain(case):
    crf, emissions, paths = case
    gold, tags = [[*own][-1] for own in paths], torch.full((4, 4), -100)
    tags[MASK] = torch.tensor([tag for path in gold for tag in path])
    expected = torch.stack([own[path] for own, path in zip(paths, gold, strict=True)])
    found = crf(emissions, tags, MASK, "none")
    assert_same_with_gradients(found, expected, [emissions, *crf.parameters()])


@pytest.mark.parametrize("as_flags", [False, True])
def test_a_partly_labelled_sequence_sums_over_its_paths(case, as_flags):
    (crf, emissions, paths), tags = case, torch.tensor([[-1, -1, 0, -1]] * 4)
    allowed = (tags[..., None] == torch.arange(3)) | (tags[..., None] < 0)
    allowed[:, 0, 0] &= not as_flags
    expected = [
        torch.stack([own[path] for path in own if flags[kept][range(len(path)), path].all()])
        for own, flags, kept in zip(paths, allowed, MASK, strict=True)
    ]
    found = crf(emissions, allowed if as_flags else tags, MASK, "none")
    expected = torch.stack([each.logsumexp(0) for each in expected])
    assert_same_with_gradients(found, expected, [emissions, *crf.parameters()])


def test_decoding_gives_the_best_paths_in_order(case):
    crf, emissions, paths = case
    ranked = [sorted(own, key=own.get, reverse=True)[:5] for own in paths]
    assert crf.decode(emissions, MASK) == [[*own[0]] for own in ranked]
    assert crf.top_paths(emissions, 5, MASK) == [
        [([*path], pytest.approx(own[path].item())) for path in best]
        for own, best in zip(paths, ranked, strict=True)
    ]


def test_marginals_are_zero_where_masked_and_differentiable(case):
    (crf, emissions, paths), expected = case, torch.zeros(4, 4, 3, dtype=torch.float64)
    for row, own in enumerate(paths):
        for path, score in own.items():
            expected[row, MASK[row].nonzero()[:, 0], path] += score.exp()
    assert_same_with_gradients(
        crf.marginals(emissions, MASK), expected, [emissions, crf.transitions]
    )


def test_a_length_of_one_and_a_sequence_with_nothing_kept():
    crf, mask = CRF(2), torch.tensor([[True, False]])
    crf.start_transitions.data.zero_(), crf.end_transitions.data.zero_()
    emissions = torch.tensor([[[0, math.log(3)], [5, 0]]])
    found = crf(emissions, torch.tensor([[1, 7]]), mask, "none")
    assert found.tolist() == pytest.approx([math.log(0.75), 0])
    assert crf.decode(emissions, mask) == [[1], []]
    assert crf.marginals(emissions, mask).flatten().tolist() == pytest.approx([0.25, 0.75, 0, 0])


def test_new_masks_and_nearby_lengths_share_a_plan(plans, seed):
    crf = CRF(5, batch_first=True)
    for length in (20, 23, 31):
        mask = randn(seed + length, 8, length) > 0
        crf(torch.zeros(8, length, 5), torch.zeros(8, length, dtype=int), mask).backward()
    assert len(plans) == 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"emissions": torch.zeros(4, 2)}, r"shape \(length, batch, 3\)"),
        ({"emissions": torch.zeros(4, 2, 5)}, r"shape \(length, batch, 3\)"),
        ({"emissions": torch.full((4, 2, 3), torch.nan)}, "NaN .* place 0 of sequence 0"),
        ({"tags": torch.zeros(2, 4, dtype=int)}, r"tags must have shape \(4, 2\)"),
        ({"tags": torch.zeros(4, 2)}, "must be integers"),
        ({"tags": torch.full((4, 2), 3)}, "0 to 2.* not 3"),
        ({"tags": torch.full((4, 2), -100)}, "0 to 2.* not -100"),
        ({"tags": torch.tensor([[0, 0], [0, 2]] * 2)}, "sequence 1 .* forbidden"),
        ({"mask": torch.ones(2, 4)}, r"mask must have shape \(4, 2\)"),
        ({"mask": torch.tensor([[1, 0.2], [5, 1]] * 2)}, "1 where a place counts.* not 0.2"),
        ({"mask": torch.tensor([[0, 0]] * 3 + [[0, -1e4]])}, "not -10000.* mask == 0"),
        ({"reduction": "max"}, "reduction must be"),
    ],
)
def test_a_wrong_argument_is_named(changes, cause):
    right = {"emissions": torch.zeros(4, 2, 3), "tags": torch.zeros(4, 2, dtype=int)}
    with pytest.raises(dbcg.InputError, match=cause):
        CRF(3, **RULES)(**right | changes)


@pytest.mark.parametrize("rule", [[(0, 3)], [0, 1], [(0.0, 1.0)], torch.ones(2, 2).bool(), "BIO"])
def test_a_wrong_rule_is_refused(rule):
    with pytest.raises(dbcg.InputError, match="forbidden_transitions must list pairs"):
        CRF(3, forbidden_transitions=rule)


def test_rules_that_allow_no_path_are_reported():
    crf = CRF(2, forbidden_starts=[0], forbidden_ends=torch.tensor([False, True]))
    assert crf.decode(torch.zeros(2, 1, 2)) == [[1, 0]]
    for query in (crf.decode, crf.marginals, lambda scores: crf.top_paths(scores, 2)):
        with pytest.raises(dbcg.ImpossibleEvidenceError, match="no path"):
            query(torch.zeros(1, 1, 2))


def test_a_pickle_keeps_the_rules():
    crf = pickle.loads(pickle.dumps(CRF(2, forbidden_starts=[0])))
    assert crf.decode(torch.tensor([[[9.0, 0]]])) == [[1]]


class Tagger(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.crf = torch.nn.Linear(4, 3), CRF(3, batch_first=True)

    def forward(self, words):
        return -self.crf(self.encoder(words), (words[..., 0] > 0).long(), words[..., 1] > -1)


def test_under_autocast_the_loss_is_that_of_the_rounded_emissions(seed):
    tagger, words = Tagger(), randn(seed, 5, 40, 4).float()
    with torch.autocast("cpu", torch.bfloat16):
        emissions, loss = tagger.encoder(words), tagger(words)
    expected = -tagger.crf(emissions.float(), (words[..., 0] > 0).long(), words[..., 1] > -1)
    torch.testing.assert_close(loss, expected)
    loss.backward()
    assert tagger.encoder.weight.grad.any()


@pytest.mark.parametrize(
    ("dtype", "value"),
    [(torch.float32, math.inf), *((torch.half, each) for each in (math.inf, -math.inf, math.nan))],
)
def test_an_overflow_makes_the_scaler_skip_the_step(dtype, value, seed):
    crf, scores = CRF(3, batch_first=True), randn(seed, 2, 4, 3).float().requires_grad_()
    overflow, tags = torch.zeros(2, 4, 3), torch.zeros(2, 4, dtype=int)
    overflow[1, 2, 0] = value
    found = crf((scores + overflow).to(dtype), tags, reduction="none")
    assert found.tolist() == [crf(scores.to(dtype), tags, reduction="none")[0], -math.inf]
    scaler, before = torch.amp.GradScaler("cpu"), scores.tolist()
    scaler.scale(-found.sum()).backward()
    scaler.step(torch.optim.SGD([scores], 1.0))
    assert scores.tolist() == before and not crf.transitions.grad.isfinite().all()


@pytest.mark.parametrize(("length", "batch"), [(5, 0), (0, 2), (0, 0)])
@pytest.mark.parametrize("reduction", ["sum", "mean", "token_mean"])
def test_an_empty_batch_has_no_loss_and_no_paths(length, batch, reduction):
    crf, emissions = CRF(3, **RULES), torch.zeros(length, batch, 3)
    loss = crf(emissions, torch.zeros(length, batch, dtype=int), reduction=reduction)
    gradients = torch.autograd.grad(loss, [*crf.parameters()])  # data-parallel ranks need them all
    assert loss == 0 and not any(each.any() for each in gradients)
    assert crf.decode(emissions) == [[]] * batch and len(crf.top_paths(emissions, 2)) == batch
    assert crf.marginals(emissions).shape == emissions.shape


def test_compiling_changes_nothing(seed):
    tagger = Tagger()
    compiled = torch.compile(tagger, backend="aot_eager")
    for length in (6, 9):
        words = randn(seed, 5, length, 4).float()
        assert_same_with_gradients(compiled(words), tagger(words), [*tagger.parameters()])


DATA_PARALLEL = """
import torch, torch.distributed as dist, dbcg_torch as dbcg
dist.init_process_group("gloo")
torch.manual_seed(0)
crf = dbcg.nn.CRF(3, forbidden_starts=[2])
batches = [(torch.randn(n, 2, 3), torch.zeros(n, 2, dtype=int)) for n in (5, 40)]
expected = torch.autograd.grad(sum(crf(*batch) for batch in batches) / 2, crf.transitions)[0]
shared = torch.nn.parallel.DistributedDataParallel(crf)
for _ in range(2):
    crf.zero_grad()
    shared(*batches[dist.get_rank()]).backward()
print(torch.allclose(crf.transitions.grad, expected, atol=1e-5))
dist.destroy_process_group()
"""


def test_data_parallel_ranks_average_their_gradients():
    for rank in ranks(lambda _: (), ("-c", DATA_PARALLEL)):
        output, messages = rank.streams()
        assert output == "True\n", messages
