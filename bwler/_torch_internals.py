"""Every private name of torch that bwler uses, so that a new torch can break this file only."""

import importlib
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.overrides import has_torch_function


def _find(module: str, name: str) -> Any:
    try:
        return operator.attrgetter(name)(importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"bwler needs {module}.{name}, which torch {torch.__version__} does not have. "
            "Install a torch that docs/install.md lists as tried, or a newer bwler."
        ) from error


SingleLevelFunction = _find("torch.autograd.function", "_SingleLevelFunction")
single_level_functions = _find("torch._functorch.utils", "enable_single_level_autograd_function")
set_forward_mode = _find("torch.autograd.forward_ad", "_set_fwd_grad_enabled")
unpack_dual = _find("torch", "_unpack_dual")
below_autograd = _find("torch._C", "_AutoDispatchBelowAutograd")
AFTER_AUTOGRAD = _find("torch._C", "_after_autograd_keyset")
assert_async = _find("torch", "_assert_async")
tree_map_only = _find("torch.utils._pytree", "tree_map_only")
tree_leaves = _find("torch.utils._pytree", "tree_leaves")
DispatchMode = _find("torch.utils._python_dispatch", "TorchDispatchMode")
_is_mutable = _find("torch._C", "FunctionSchema.is_mutable").fget

_find("torch.autograd.forward_ad", "_current_level")
_in_functorch = _find("torch._C", "_are_functorch_transforms_active")
_is_wrapped = _find("torch._C", "_functorch.is_functorch_wrapped_tensor")
_unwrapped = _find("torch._C", "_functorch.get_unwrapped")
_batch_dim = _find("torch._C", "_functorch.maybe_get_bdim")
_without_functorch = _find("torch._functorch.pyfunctorch", "temporarily_clear_interpreter_stack")
backward_pass = _find("torch._C", "_current_graph_task_id")
_is_profiling = _find("torch._C", "_autograd._profiler_enabled")
_saving_hooks = _find("torch._C", "_autograd._top_saved_tensors_default_hooks")
_keys_of = _find("torch._C", "_dispatch_keys")
_keys_of_thread = _find("torch._C", "_dispatch_tls_local_include_set")
_is_excluded = _find("torch._C", "_dispatch_tls_is_dispatch_key_excluded")
_bits = _find("torch._C", "DispatchKeySet.raw_repr")
_AUTOGRAD = _find("torch._C", "DispatchKey.AutogradFunctionality")


def _mask(*names: str) -> int:
    key_set, mask = _find("torch._C", "DispatchKeySet"), 0
    for name in names:
        mask |= _bits(key_set(_find("torch._C", f"DispatchKey.{name}")))
    return mask


# The dispatch keys that do nothing to an op of ours but choose its kernel and record its gradient.
_PLAIN_KEYS = _mask(
    *(layer + device for layer in ("", "Autograd", "Autocast") for device in ("CPU", "CUDA")),
    "ADInplaceOrView",
    "BackendSelect",
)


# Forward mode's own flag would not do, since `inference_mode(False)` turns it on.
_IS_OUTSIDE = ContextVar("bwler is outside the transforms", default=False)


def in_transform() -> bool:
    """Whether forward mode or a transform of torch.func is under way."""
    return (forward_ad._current_level >= 0 and not _IS_OUTSIDE.get()) or _in_functorch()


@contextmanager
def outside_transforms() -> Iterator[None]:
    token = _IS_OUTSIDE.set(True)
    try:
        with _without_functorch(), set_forward_mode(False):
            yield
    finally:
        _IS_OUTSIDE.reset(token)


def is_transformed(x: Tensor) -> bool:
    """Whether it belongs to a transform of torch.func, or has a tangent."""
    if _is_wrapped(x):
        return True
    with set_forward_mode(True):
        return forward_ad.unpack_dual(x).tangent is not None


def primal_of(x: Tensor) -> Tensor:
    """Without its tangent, but with those of the transforms around the innermost."""
    return unpack_dual(x, 0)[0]


def plain_values(x: Tensor) -> Tensor:
    """Its numbers, `outside_transforms`. Under `vmap`, they are the first entry's."""
    if not _is_wrapped(x):
        return x.detach()
    inner = plain_values(_unwrapped(x))
    return inner.select(dim, 0) if (dim := _batch_dim(x)) >= 0 else inner


def records_gradients() -> bool:
    """Whether reverse mode is on, which it is not in inference mode or inside an op's kernel."""
    return torch.is_grad_enabled() and not _is_excluded(_AUTOGRAD)


def is_plain(*tensors: Any) -> bool:
    """Whether nothing but reverse mode would notice if an op on these skipped the dispatcher.

    Transforms, tracers, modes and lazy views each show as a dispatch key. Only the keys that are
    known to be harmless pass, so one that torch adds later leads to the dispatcher too.
    """
    if torch.compiler.is_compiling() or forward_ad._current_level >= 0 or _is_profiling():
        return False
    keys = _bits(_keys_of_thread())
    for tensor in tensors:
        if type(tensor) is not Tensor and type(tensor) is not nn.Parameter:
            return False
        keys |= _bits(_keys_of(tensor))
    return not keys & ~_PLAIN_KEYS and not has_torch_function(tensors)


def has_saving_hooks() -> bool:
    """Whether hooks see what is saved for backward, as those of `checkpoint` do."""
    return _saving_hooks(True) is not None


def is_mutating(op: Any) -> bool:
    """Whether an op that a dispatch mode sees writes to one of its arguments."""
    return _is_mutable(op._schema)


def version_of(x: Tensor) -> int:
    """It rises with each change in place, but for a tensor made in inference mode."""
    return 0 if x.is_inference() else x._version


def as_constant(number: float) -> float:
    """Under torch.compile, the value of a symbolic number, which the graph is then tied to."""
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # slow to import

    return float(guard_scalar(number))


def on_host(x: Tensor) -> np.ndarray:
    """The numbers of a tensor, also within a transform of torch.func."""
    return np.array(x.tolist()).reshape(x.shape) if in_transform() else x.detach().cpu().numpy()


def other_factor(node: Any, of_left: bool) -> Tensor:
    """What the graph's node of `mm` or `addmm` has saved for the gradient of one of its factors."""
    if of_left:
        return node._saved_mat2
    return node._saved_self if node.name() == "MmBackward0" else node._saved_mat1
