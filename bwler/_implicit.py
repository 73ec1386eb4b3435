"""Derivatives of any order for a linear map, and for the root of some equations.

Every derivative is taken at one point. So a graph that was built there once serves for them all,
and no function runs again in a backward pass.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]
# Inverts a Jacobian, or with a true flag its transpose.
Solve = Callable[[Tensor, bool], Tensor]
Gradients = Sequence[Tensor | None]


def leaf(x: Tensor) -> Tensor:
    return x.detach().requires_grad_()


def leaves_of(outputs: Sequence[Tensor], stops: Collection[Tensor] = ()) -> list[Tensor]:
    """The leaves of a graph that are reached without passing one of the `stops`."""
    seen: set[Any] = {None, *(x.grad_fn for x in stops)}
    nodes = [*{x.grad_fn for x in outputs} - seen]
    found = [x for x in outputs if x.requires_grad and x.is_leaf]
    seen.update(nodes)
    while nodes:
        node: Any = nodes.pop()
        if hasattr(node, "variable"):
            found.append(node.variable)
        new = [other for other, _ in node.next_functions if other not in seen]
        seen.update(new)
        nodes += dict.fromkeys(new)
    stopped = {id(x) for x in stops}
    return [x for key, x in {id(x): x for x in found}.items() if key not in stopped]


def is_built_in(x: Tensor, most: int) -> bool:
    """Whether its graph has at most so many nodes, and no custom Function such as a solve."""
    seen: set[Any] = set()
    nodes: set[Any] = {x.grad_fn} - {None}
    while nodes and len(seen) <= most:
        if any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in nodes):
            return False
        seen |= nodes
        nodes = {other for node in nodes for other, _ in node.next_functions} - seen - {None}
    return len(seen) <= most


def pulled(
    outputs: Gradients, inputs: Sequence[Tensor], seeds: Gradients, with_graph: bool = False
) -> list[Tensor | None]:
    """As `torch.autograd.grad`, but it keeps the graph, and any of the tensors may be absent."""
    with torch.enable_grad():
        # Given tensors as seeds, torch would import SymPy, which takes longer than most solves.
        products = [
            (y * seed.conj()).real.sum()
            for y, seed in zip(outputs, seeds, strict=True)
            if y is not None and seed is not None and y.requires_grad
        ]
    if not products or not inputs:
        return [None] * len(inputs)
    found = torch.autograd.grad(
        products, inputs, retain_graph=True, create_graph=with_graph, allow_unused=True
    )
    return list(found)


def filled(gradients: Gradients, like: Sequence[Tensor]) -> list[Tensor]:
    """With zeros for those that are absent."""
    pairs = zip(gradients, like, strict=True)
    return [torch.zeros_like(x) if gradient is None else gradient for gradient, x in pairs]


def pushed(outputs: Gradients, seeds: Sequence[Tensor], directions: Gradients) -> list[Tensor]:
    """Forward mode, from outputs that are linear in their seeds."""
    return filled(pulled(outputs, seeds, directions), seeds)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Map, transpose: Map, like: Tensor) -> Tensor:
        ctx.arguments = transpose, apply, x.new_empty(()).expand_as(x)
        return apply(x) if x.any() else x.new_zeros(like.shape)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return _Linear.apply(grad, *ctx.arguments), None, None, None


def linear(apply: Map, transpose: Map, x: Tensor, like: Tensor) -> Tensor:
    """A costly linear map, whose result is shaped `like` that tensor. It is not run on zeros."""
    return _Linear.apply(x, apply, transpose, like)


class Graph(NamedTuple):
    """Outputs as a function of some handles, none of which is made from another."""

    handles: Sequence[Tensor]
    outputs: Sequence[Tensor]

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        """The outputs as a function of other tensors, which have the handles' values."""
        return _Applied.apply(self, *inputs)


class _Applied(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, graph: Graph, *inputs: Tensor) -> Any:
        ctx.graph = graph
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(output.detach() for output in graph.outputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        handles, outputs = ctx.graph
        wanted = [x for x, flag in zip(handles, ctx.needs_input_grad[1:], strict=True) if flag]
        found: Gradients
        if torch.is_grad_enabled():
            given = [(y, g) for y, g in zip(outputs, grads, strict=True) if g is not None]
            seeds = [leaf(g) for _, g in given]
            slopes = filled(pulled([y for y, _ in given], wanted, seeds, True), wanted)
            found = Graph([*handles, *seeds], slopes)(*ctx.saved_tensors, *(g for _, g in given))
        else:
            found = pulled(outputs, wanted, grads)
        each = iter(found)
        return None, *(next(each) if flag else None for flag in ctx.needs_input_grad[1:])


class _Root(torch.autograd.Function):
    """The implicit function theorem. Its multipliers are the root of the adjoint equations."""

    @staticmethod
    def forward(ctx: Any, graph: Graph, solve: Solve, *inputs: Tensor) -> Tensor:
        ctx.graph = graph
        ctx.solve = solve
        z = graph.handles[0].detach()
        ctx.save_for_backward(z, *inputs)
        return z

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        handles, outputs = ctx.graph
        solve = ctx.solve
        with torch.no_grad():
            multipliers = solve(-grad, True)
        if not torch.is_grad_enabled():
            return None, None, *pulled(outputs, handles[1:], [multipliers])
        seed, given = leaf(multipliers), leaf(grad)
        in_root, *in_others = filled(pulled(outputs, handles, [seed], True), handles)
        adjoint = Graph([seed, *handles, given], [in_root + given])
        multipliers = _Root.apply(
            adjoint, lambda b, flag: solve(b, not flag), *ctx.saved_tensors, grad
        )
        return None, None, *Graph([seed, *handles], in_others)(multipliers, *ctx.saved_tensors)


def root_of(graph: Graph, solve: Solve, inputs: Sequence[Tensor]) -> Tensor:
    """The first handle, as the function of the others that keeps the one output at zero.

    Args:
        solve: It inverts that output's Jacobian in the first handle.
        inputs: What the other handles stand for.
    """
    return _Root.apply(graph, solve, *inputs) if inputs else graph.handles[0].detach()


def pointwise_root(
    function: Callable[..., Tensor],
    z: Tensor,
    inputs: Sequence[Tensor],
    captured: Sequence[Tensor] = (),
) -> Tensor:
    """z as the function of the inputs that keeps `function(z, *inputs)` as it is.

    Both z and the result of the function are `(points, n)`, and the points are independent. Where
    the equations at a point leave some change of z open, it is not made.

    Args:
        captured: The handles that the function uses besides.
    """
    z, *handles = map(leaf, (z, *inputs))
    output = function(z, *handles)
    rows = [filled(pulled([x], [z], [x.new_ones(())]), [z])[0] for x in output.unbind(1)]
    inverse = torch.linalg.pinv(torch.stack(rows, 1).nan_to_num(0, 0, 0), rtol=1e-7)

    def solve(b: Tensor, is_transposed: bool) -> Tensor:
        return b

    steps = (inverse @ (output - output.detach())[..., None])[..., 0]
    return root_of(Graph([z, *handles, *captured], [steps]), solve, [*inputs, *captured])
