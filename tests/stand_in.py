"""A stand-in for two GPUs, as strict as CUDA about what may be done with their tensors.

To torch its tensors are on the device "lazy", which every build knows. Each holds a CPU tensor
that does the arithmetic, so autograd and the optimizers treat it as they would a GPU's.
"""

import contextlib
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from bwler.ops import _backend

KIND, CPU = "lazy", torch.device("cpu")
FIRST, SECOND = torch.device(KIND, 0), torch.device(KIND, 1)

# From the list under torch.use_deterministic_algorithms, as tests of the overload and arguments.
_FORBIDDEN = {
    "median": lambda op, args: op != "default",
    "nanmedian": lambda op, args: op != "default",
    "kthvalue": lambda op, args: True,
    "histc": lambda op, args: True,
    "put_": lambda op, args: True,
    "bincount": lambda op, args: len(args) > 1 and args[1] is not None,
    "cumsum": lambda op, args: args[0].is_floating_point(),
    "scatter_reduce": lambda op, args: args[4] == "prod",
    "grid_sampler_2d_backward": lambda op, args: True,
}
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_READS_BACK = ("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount")


class Resident(Tensor):
    """A tensor on the stand-in."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held, device):
        self = Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=device
        )
        self.held = held
        torch._C._set_conj(self, held.is_conj())
        torch._C._set_neg(self, held.is_neg())
        return self

    def __repr__(self):
        return f"Resident({self.held}, {self.device})"

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def new_tensor(self, data, **options):  # torch's own asks a device guard for the index
        return torch.tensor(data, **{"dtype": self.dtype, "device": self.device} | options)

    def numpy(self, *, force=False):
        return self.detach().cpu().numpy() if force else super().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the stand-in was used outside of it")


def _is_bound(x):
    """Tells whether a tensor ties an op to its device, which one number on the host does not."""
    return x.ndim or not x.is_cpu


def _on_one_device(name, func, args, kwargs):
    """Lists the tensors of a call that must share a device."""
    if name in _INDEXING:  # the indices may be on the host, and so may one new value
        indices = [x for x in args[1] if x is not None and not x.is_cpu]
        return [args[0], *indices, *filter(_is_bound, args[2:3])]
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
    if torch.Tag.pointwise in func.tags or name in ("fill_", "masked_fill_"):
        written = args[:1] if name.endswith("_") else ()
        return [*written, *filter(_is_bound, tensors)]
    return tensors


class StandIn(TorchDispatchMode):
    """Refuses mixed devices and what deterministic mode forbids. Also `torch.lazy`, for torch."""

    def __init__(self):
        super().__init__()
        self.current, self.may_wait, self.most_bytes = 0, True, None
        self.read_back = 0  # the numbers that have been copied to the host
        self.generators = [torch.Generator().manual_seed(k).get_state() for k in (1, 2)]

    def set_device(self, device):
        self.current = device if isinstance(device, int) else device.index

    def current_device(self):
        return self.current

    def get_rng_state(self, device):
        return self.generators[device.index].clone()

    def set_rng_state(self, state, device):
        self.generators[device.index] = state.clone()

    @contextlib.contextmanager
    def without_synchronising(self):
        with mock.patch.object(self, "may_wait", False):
            yield

    def _device(self, name, func, args, kwargs):
        """Where the result goes."""
        if (named := kwargs.get("device")) is not None:
            is_vague = named.type == KIND and named.index is None
            return torch.device(KIND, self.current) if is_vague else named
        if name == "copy_":
            return args[0].device
        tensors = _on_one_device(name, func, args, kwargs)
        if len(devices := {x.device for x in tensors}) > 1:
            raise RuntimeError(f"{func} got tensors on two devices: {devices}")
        return devices.pop() if devices else CPU

    def _synchronises(self, name, func, args, kwargs, device):
        if name in ("_to_copy", "copy_"):
            source = args[name == "copy_"]
            return source.is_cpu != (device == CPU) and not kwargs.get("non_blocking")
        if name in _INDEXING:
            return any(x is not None and (x.is_cpu or x.dtype == torch.bool) for x in args[1])
        if func.namespace == "bwler":  # the range check reads a flag back
            return name in ("evaluate", "basis", "check_range") and args[-1] is not None
        return name in _READS_BACK or name.startswith(("_unique", "unique", "_linalg_check"))

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, (name, overload) = kwargs or {}, func.__name__.split(".")
        residents = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Resident)]
        if not residents and getattr(kwargs.get("device"), "type", None) != KIND:
            return func(*args, **kwargs)
        device = self._device(name, func, args, kwargs)
        if not self.may_wait and self._synchronises(name, func, args, kwargs, device):
            raise RuntimeError(f"{func} would synchronise")
        self.read_back += _copied_to_host(name, args, device)
        is_strict = torch.are_deterministic_algorithms_enabled()
        if is_strict and name in _FORBIDDEN and _FORBIDDEN[name](overload, args):
            raise RuntimeError(f"{func} does not have a deterministic implementation")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{func} got a generator of the host")

        inner, options = tree_map_only(Resident, lambda x: x.held, (args, kwargs))
        if "device" in options:
            options["device"] = CPU
        if torch.Tag.nondeterministic_seeded in func.tags:
            with torch.random.fork_rng([]):
                torch.set_rng_state(self.generators[device.index])
                result = func(*inner, **options)
                self.generators[device.index] = torch.get_rng_state()
        else:
            result = func(*inner, **options)

        def wrap(x):
            if not isinstance(x, Tensor) or device == CPU:
                return x
            for given in residents if func._schema.is_mutable else ():
                if given.held is x:
                    return _follow_shape(given)
            if self.most_bytes is not None and x.untyped_storage().nbytes() > self.most_bytes:
                raise torch.OutOfMemoryError(f"the stand-in is out of memory in {func}")
            return Resident(x, device)

        return tree_map(wrap, result)


def _copied_to_host(name, args, device):
    return args[0].numel() if name == "_to_copy" and device == CPU else 0


def _follow_shape(tensor):
    """After an op such as squeeze_, or one that has resized its `out`."""
    held = tensor.held
    if (tensor.shape, tensor.stride()) != (held.shape, held.stride()):
        with torch._C._DisableTorchDispatch():
            tensor.data = Resident(held, tensor.device)
    return tensor


@contextlib.contextmanager
def stand_in():
    # So that torch.tensor(data, device=...) moves its result by an op that a mode can see.
    lifted = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)
    try:
        with (
            StandIn() as gpus,
            mock.patch.object(torch, KIND, gpus, create=True),
            mock.patch.object(_backend, "_NATIVE_DEVICES", (*_backend._NATIVE_DEVICES, KIND)),
        ):
            yield gpus
    finally:
        torch._C._set_only_lift_cpu_tensors(lifted)
        getattr(torch.get_device_module, "cache_clear", list)()
