"""A second device whose tensors live on the CPU, but keep the rules of CUDA or of Apple's MPS.

Registering it cannot be undone, so it needs a process of its own.
"""

import contextlib
import re
import traceback
from pathlib import Path

import numpy as np
import torch
import torchgen
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree, backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

CPU, NAME = torch.device("cpu"), "card"
INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
COPIES = ("copy_", "_to_copy", "to")
PRODUCTS = ("mm", "bmm", "mv", "dot", "addmm", "matmul")


class Backend(backend_registration._DummyBackendModule):
    def synchronize(self, device=None):
        """Nothing is queued."""

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
DEVICE = torch.device(NAME, 0)


def is_ours(device):
    return device is not None and torch.device(device).type == NAME


class Resident(torch.Tensor):
    """A tensor on the device. `host` has its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = host.shape, host.stride(), host.storage_offset()
        resident = cls._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=DEVICE)
        resident.host = host
        return resident

    def tolist(self):
        return self.host.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on the device must be copied to the CPU first")
        return self.host.detach().numpy().copy()

    def __array__(self, *_, **__):
        return self.numpy()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return on_the_host(operation, arguments, keywords or {})


class Generator(torch.Generator):
    """One of the CPU's, which remembers the device that it was asked for."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self.claimed = DEVICE if is_ours(device) else CPU

    @property
    def device(self):
        return self.claimed


def tensors_in(*nested):
    return [leaf for leaf in _pytree.tree_leaves(nested) if isinstance(leaf, torch.Tensor)]


def on_the_host(operation, arguments, keywords):
    def unwrapped(leaf):
        if isinstance(leaf, Resident):
            return leaf.host
        return CPU if isinstance(leaf, torch.device) else leaf

    was_there = any(isinstance(each, Resident) for each in tensors_in(arguments, keywords))
    ends_there = is_ours(keywords["device"]) if keywords.get("device") else was_there
    plain_arguments, plain_keywords = _pytree.tree_map(unwrapped, (arguments, keywords))
    result = operation(*plain_arguments, **plain_keywords)
    is_in_place = operation._schema.is_mutable and torch.Tag.inplace_view not in operation.tags
    if is_in_place and isinstance(result, torch.Tensor):
        return keywords.get("out", arguments[0])
    if not ends_there:
        return result
    result = _pytree.tree_map_only(torch.Tensor, Resident, result)
    return (
        return_and_correct_aliasing(operation, arguments, keywords, result) if was_there else result
    )


def without_mps_kernels():
    """By torch's own table, the operations that have a kernel for CUDA and none for MPS."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    for declaration in table.read_text().split("- func: ")[1:]:
        backends = " ".join(re.findall(r"^    ([\w, ]+):", declaration, re.M))
        if re.search(r"\bCUDA\b", backends) and not re.search(r"\bMPS\b|Composite", backends):
            yield declaration.partition("(")[0]


class Rules(TorchDispatchMode):
    """Raises where devices mix, and lists in `broken` each other rule with its place."""

    def __init__(self, is_mps):
        super().__init__()
        self.is_mps, self.broken = is_mps, set()
        self._missing = set(without_mps_kernels()) if is_mps else set()

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        keywords = keywords or {}
        given = tensors_in(arguments, keywords)
        if not is_ours(keywords.get("device")) and not any(is_ours(t.device) for t in given):
            return operation(*arguments, **keywords)
        result = on_the_host(operation, arguments, keywords)
        for rule in self._broken_by(operation, given, tensors_in(result)):
            self.note(f"{rule} in {operation}")
        return result

    def note(self, rule):
        frames = [each for each in traceback.extract_stack() if "dbcg_torch/" in each.filename]
        self.broken.add((rule, *(f"{each.filename}:{each.lineno}" for each in frames[-1:])))

    def _broken_by(self, operation, given, returned):
        name = operation.overloadpacket.__name__
        strays = [each for each in given if not is_ours(each.device)]
        if name in INDEXING:  # indices may stay on the CPU
            strays = [each for each in strays if each is given[0] or each.is_floating_point()]
        is_changed = operation._schema.is_mutable and any(each is given[0] for each in strays)
        if name not in COPIES and (is_changed or any(each.dim() for each in strays)):
            raise RuntimeError(f"{operation} was given tensors on two devices")
        if name in PRODUCTS and not given[0].is_floating_point():
            yield "a product of integers"
        if self.is_mps and any(each.dtype == torch.float64 for each in returned):
            yield "float64"
        if {operation.__name__.removesuffix(".default"), f"{name.rstrip('_')}.out"} & self._missing:
            yield "no kernel"


class Literals(TorchFunctionMode):
    """Torch builds tensors from Python's data below the dispatcher, so these go through the CPU."""

    def __init__(self, rules):
        super().__init__()
        self._rules = rules

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, first = keywords or {}, arguments[0] if arguments else None
        if function is torch.Tensor.new_tensor:
            function, arguments = torch.tensor, arguments[1:]
            keywords = {"dtype": first.dtype, "device": first.device} | keywords
        if function in (torch.tensor, torch.as_tensor) and is_ours(keywords.get("device")):
            return function(*arguments, **keywords | {"device": None}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and is_ours(
            first.device
        ):
            index = arguments[1] if isinstance(arguments[1], tuple) else (arguments[1],)
            values = (as_tensor(each, first.dtype) for each in arguments[2:])
            arguments = first, tuple(map(as_index, index)), *values
        result = function(*arguments, **keywords)
        if (generator := keywords.get("generator")) and generator.device != result.device:
            self._rules.note("a generator of another device")
        return result


def as_index(item):
    if not isinstance(item, list | range | np.ndarray):
        return item
    return torch.tensor(np.array(item, None if len(item) else int))


def as_tensor(value, dtype):
    return value if isinstance(value, torch.Tensor) else torch.tensor(value, dtype=dtype)


@contextlib.contextmanager
def emulated(is_mps):
    """Yields the set of broken rules."""
    rules, real, torch.Generator = Rules(is_mps), torch.Generator, Generator
    try:
        with rules, Literals(rules), torch.autograd.set_multithreading_enabled(False):
            yield rules.broken
    finally:
        torch.Generator = real
