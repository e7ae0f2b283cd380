"""Every way in which torch builds, moves, copies and loads a module, for both of ours."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from builders import randn
from oracle import complete_model

import dbcg_torch as dbcg

RULES = {"forbidden_transitions": [(0, 2), (1, 1)], "forbidden_starts": [2], "forbidden_ends": [1]}
EMISSIONS = 3 * randn(0, 6, 20, 3).float()


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.crf = dbcg.nn.CRF(3, **RULES)
        self.layer = dbcg.nn.LogPartition(method="gibbs", chains=8, sweeps=2, seed=0)

    def forward(self):
        return self.crf.decode(EMISSIONS), self.layer(complete_model(0)).item()


def on_meta():
    with torch.device("meta"):
        return Network()


def loaded(network, state, **options):
    network.load_state_dict(state, **options)
    return network


def saved(value, **options):
    torch.save(value, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), **options)


def as_transformers_does(network, _):
    """It gives every buffer new memory, and fills only what the file has."""
    fresh = on_meta()
    for module in fresh.modules():
        for name, buffer in module.named_buffers(recurse=False):
            setattr(module, name, torch.ones_like(buffer, device="cpu"))
    return loaded(fresh, network.state_dict(), assign=True)


def in_inference_mode(network, _):
    with torch.inference_mode():
        return loaded(Network(), network.state_dict())


def memory_mapped(network, folder):
    torch.save(network.state_dict(), folder / "weights")
    return loaded(on_meta(), torch.load(folder / "weights", mmap=True), assign=True)


def distributed(network, folder):
    dcp.save(network.state_dict(), checkpoint_id=folder)
    fresh = on_meta().to_empty(device="cpu")
    dcp.load(state := fresh.state_dict(), checkpoint_id=folder)
    return loaded(fresh, state)


def without_initialising(network, _):
    fresh = Network()
    fresh.crf = torch.nn.utils.skip_init(dbcg.nn.CRF, 3, **RULES)
    return loaded(fresh, network.state_dict())


WAYS = {
    "state_dict": lambda net, _: loaded(Network(), saved(net.state_dict())),
    "assign": lambda net, _: loaded(on_meta(), net.state_dict(), assign=True),
    "to_empty": lambda net, _: loaded(on_meta().to_empty(device="cpu"), net.state_dict()),
    "through meta": lambda net, _: loaded(Network().to("meta"), net.state_dict(), assign=True),
    "halved weights": lambda net, _: loaded(
        Network(), {name: value.bfloat16() for name, value in net.state_dict().items()}
    ),
    "type": lambda net, _: copy.deepcopy(net).type(torch.float64),
    "half": lambda net, _: copy.deepcopy(net).half(),
    "shared memory": lambda net, _: copy.deepcopy(net).share_memory(),
    "deepcopy": lambda net, _: copy.deepcopy(net),
    "pickle": lambda net, _: pickle.loads(pickle.dumps(net)),
    "torch.save": lambda net, _: saved(net, weights_only=False, map_location="cpu"),
    "averaged": lambda net, _: torch.optim.swa_utils.AveragedModel(net, use_buffers=True),
    "DataParallel": lambda net, _: torch.nn.DataParallel(copy.deepcopy(net)),
    "transformers": as_transformers_does,
    "inference mode": in_inference_mode,
    "mmap": memory_mapped,
    "distributed": distributed,
    "skip_init": without_initialising,
}


@pytest.fixture
def trained():
    network = Network()
    for number, scores in enumerate(network.parameters()):
        scores.data = (4 * randn(number, *scores.shape)).round().float() / 4  # in any dtype
    network()
    return network


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("way", WAYS)
def test_the_rules_the_weights_and_the_chains_survive(trained, way, tmp_path):
    other = WAYS[way](trained, tmp_path)
    assert other() == trained()


def test_the_paths_are_pytorch_crfs_under_the_rules(trained):
    peer = pytest.importorskip("torchcrf").CRF(3)
    peer.load_state_dict(trained.crf.state_dict())
    assert peer.decode(EMISSIONS) != trained()[0]
    peer.transitions.data[[0, 1], [2, 1]] = -1e4
    peer.start_transitions.data[2] = peer.end_transitions.data[1] = -1e4
    assert peer.decode(EMISSIONS) == as_transformers_does(trained, None)()[0]


def test_a_crf_from_the_meta_device_takes_parameters_in_a_call_or_draws_new_ones(trained):
    tags, crf = torch.zeros(6, 20, dtype=int), on_meta().crf
    value = torch.func.functional_call(crf, trained.crf.state_dict(), (EMISSIONS, tags))
    assert value == trained.crf(EMISSIONS, tags)
    crf.to_empty(device="cpu").reset_parameters()
    assert all(path[0] != 2 and path[-1] != 1 for path in crf.decode(EMISSIONS))


def test_rules_without_values_are_refused():
    with torch.device("meta"), pytest.raises(dbcg.InputError, match="meta device"):
        dbcg.nn.CRF(3, forbidden_starts=torch.tensor([2]))
