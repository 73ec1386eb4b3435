"""The gradient in a network's parameters of a number at each point, for all the points at once.

The number is Σ seed × term, over some of the network's derivatives. It depends on its own point
alone, so one backward pass carries all the gradients, and they are only added up where they reach a
parameter. Both ways here stop short of that sum.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge

from bwler._torch_internals import other_factor
from bwler.models._autograd import Tape, Term
from bwler.models._sampling import as_columns

# A parameter, and a row of its gradient for each point.
Gradients = Iterator[tuple[Tensor, Tensor]]
Seeds = Mapping[Term, Tensor]
Way = Callable[[nn.Module, Sequence[Tensor], Tensor, Sequence[Seeds]], Iterator[Gradients]]

# Which input of a node of the graph is what.
_ROLES = {
    ("AddmmBackward0", 0): "bias",
    ("AddmmBackward0", 2): "right factor",
    ("MmBackward0", 0): "left factor",
    ("MmBackward0", 1): "right factor",
}


class NoWayError(RuntimeError):
    """The gradients at single points cannot be had at once. The message says why."""


def _tape(net: Callable[[Tensor], Any], points: Tensor) -> Tape:
    return Tape(lambda x: as_columns(net(x.clone()), x), points)


def _seeded_sum(tape: Tape, seeds: Seeds) -> Tensor:
    with torch.enable_grad():
        return torch.stack([(tape[term] * seed).sum() for term, seed in seeds.items()]).sum()


class _Use(NamedTuple):
    """A matrix product that reads a parameter."""

    param: Tensor
    node: Any
    role: str
    is_transposed: bool


def _uses(root: Tensor, params: Sequence[Tensor]) -> list[_Use]:
    """Raises NoWayError if anything else reads one."""
    wanted = {id(p) for p in params}
    uses = []
    nodes = [root.grad_fn] if root.grad_fn else []
    seen = set(nodes)
    while nodes:
        node = nodes.pop()
        for slot, (source, _) in enumerate(node.next_functions):
            is_transposed = False
            while source is not None and source.name() == "TBackward0":
                source, is_transposed = source.next_functions[0][0], not is_transposed
            param: Any = getattr(source, "variable", None)
            if id(param) in wanted:
                role = _ROLES.get((node.name(), slot))
                if role is None or param.ndim != (1 if role == "bias" else 2):
                    raise NoWayError(f"{node.name()} reads a parameter")
                uses.append(_Use(param, node, role, is_transposed))
            elif source is not None and source not in seen:
                seen.add(source)
                nodes.append(source)
    return uses


def _outer_products(total: Tensor, params: Sequence[Tensor]) -> Gradients:
    if not (uses := _uses(total, params)):
        return
    edges = [GradientEdge(use.node, 0) for use in uses]
    pulls = torch.autograd.grad(total, edges, retain_graph=True, allow_unused=True)
    factors: dict[Tensor, list[tuple[Tensor, ...]]] = defaultdict(list)
    for use, pull in zip(uses, pulls, strict=True):
        if pull is None:
            continue
        if use.role == "bias":
            yield use.param, pull
            continue
        other = other_factor(use.node, of_left=use.role == "left factor").detach()
        pair = (pull.T, other.T) if use.role == "left factor" else (other, pull)
        factors[use.param].append(pair[::-1] if use.is_transposed else pair)
    for param, pairs in factors.items():
        lefts, rights = zip(*pairs, strict=True)
        if len(pairs) == 1:
            yield param, (lefts[0][:, :, None] * rights[0][:, None]).flatten(1)
        else:
            yield param, (torch.stack(lefts, 1).mT @ torch.stack(rights, 1)).flatten(1)


def by_layers(
    net: nn.Module, params: Sequence[Tensor], points: Tensor, seeds: Sequence[Seeds]
) -> Iterator[Gradients]:
    """For a network whose parameters are all in linear layers.

    A weight's gradient at a point is the outer product of the layer's input with the gradient in
    its output (Goodfellow, 2015). Each derivative in the points uses the weight again, and adds
    one more such product.
    """
    tape = _tape(net, points)
    for own in seeds:
        yield _outer_products(_seeded_sum(tape, own), params)


def by_vmap(
    net: nn.Module, params: Sequence[Tensor], points: Tensor, seeds: Sequence[Seeds]
) -> Iterator[Gradients]:
    """For any network that `torch.func` can transform."""
    wanted = {id(p) for p in params}
    named = {name: p for name, p in net.named_parameters() if id(p) in wanted}
    values = {name: p.detach() for name, p in named.items()}

    def number(values: dict[str, Tensor], point: Tensor, own: Seeds) -> Tensor:
        tape = _tape(lambda x: torch.func.functional_call(net, values, (x,)), point[None])
        return _seeded_sum(tape, own)

    # The gradient in the point is asked for so that the tape can differentiate there.
    gradients_at = torch.vmap(torch.func.grad(number, argnums=(0, 1)), in_dims=(None, 0, 0))
    for own in seeds:
        gradients = gradients_at(values, points, dict(own))[0]
        yield ((named[name], _as_rows(rows)) for name, rows in gradients.items())


def _as_rows(gradients: Tensor) -> Tensor:
    real = torch.view_as_real(gradients.resolve_conj()) if gradients.is_complex() else gradients
    return real.reshape(len(real), -1)


def _is_right(
    way: Way, net: nn.Module, params: Sequence[Tensor], points: Tensor, seeds: Seeds
) -> bool:
    """Whether its rows, in a random mixture, are plain autograd's gradient of that mixture."""
    mixture = torch.arange(1, len(points) + 1, device=points.device).to(points).sin()
    total = _seeded_sum(_tape(net, points), {term: seed * mixture for term, seed in seeds.items()})
    if not total.requires_grad:
        return True
    expected = torch.autograd.grad(total, params, materialize_grads=True)
    misfits = {p: _as_rows(g[None])[0].clone() for p, g in zip(params, expected, strict=True)}
    size = sum(gradient.norm().item() for gradient in misfits.values())
    for param, rows in next(way(net, params, points, [seeds])):
        misfits[param] -= mixture.to(rows) @ rows
    tolerance = torch.finfo(points.dtype).eps ** 0.5
    return not sum(misfit.norm().item() for misfit in misfits.values()) > tolerance * size


def choose_way(
    net: nn.Module, params: Sequence[Tensor], points: Tensor, terms: Sequence[Term]
) -> Way:
    """The fastest that is right at a few points. Raises NoWayError if neither is."""
    seeds = dict.fromkeys(terms, torch.ones_like(points[:, 0]))
    reason = (
        "it is not a module whose output at a point depends on that point and its own parameters "
        "alone"
    )
    for way in (by_layers, by_vmap) if isinstance(net, nn.Module) else (by_layers,):
        try:
            if _is_right(way, net, params, points, seeds):
                return way
        except (RuntimeError, ValueError) as error:
            if way is by_vmap:
                reason = f"torch.vmap cannot run it ({str(error).partition('.')[0]})"
    raise NoWayError(reason)
