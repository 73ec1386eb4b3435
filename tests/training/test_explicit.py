"""An explicit BWLer's loss and stored Hessian, against double backward through `Problem.loss`."""

import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from loss_cases import CASES, unit
from posing import LINE, WALLS, pose

from bwler import Box, BWLer, problems, train
from bwler.optim import NNCG
from bwler.optim._hessian import Hessian, flatten
from bwler.pde import _collocation, _loss
from bwler.training._explicit import ExplicitLoss


def compare(problem, axes, collocation, points, dtype=torch.float64, shard=(0, 1)):
    model = BWLer(axes, len(problem.fields), dtype=dtype)
    model.values.data.normal_()
    params = [model.values, *problem._system.unknowns.values()]
    chosen = _collocation.choose_sites(problem._system, model, collocation, points, None)
    sites = _loss.weighted_sites(chosen, 10.0, shard)
    explicit = ExplicitLoss(problem._system, model, sites, params, is_fixed=True)
    assert explicit.sees_terms_alone()
    expected = Hessian(functools.partial(_loss.loss, problem._system, model, sites), params)
    stored, vectors = explicit.hessian(), torch.randn_like(expected.gradient.expand(2, -1))
    for _ in range(3):  # the last one is replayed
        loss, gradients = explicit.loss_and_gradients()
    pairs = [
        (explicit.value(), expected.loss),
        (loss, expected.loss),
        (stored.loss, expected.loss),
        (flatten(gradients), expected.gradient),
        (stored.gradient, expected.gradient),
        (stored(vectors[0]), expected(vectors[0])),
        *zip(stored.batch(vectors), map(expected, vectors), strict=True),
    ]
    tolerance = 30 * torch.finfo(dtype).eps * max(axis.n for axis in axes) ** 2
    for found, wanted in pairs:
        assert (found - wanted).norm() <= tolerance * wanted.norm()


@pytest.mark.parametrize("name", CASES)
def test_at_nodes(cpu_ops, name):
    make, axes, points = CASES[name]
    compare(make(), axes, "nodes", points)


@pytest.mark.parametrize("name", CASES)
def test_at_random_points(name):
    make, axes, _ = CASES[name]
    compare(make(), axes, "chebyshev", 150)


@pytest.mark.parametrize(
    "name", ["nested nodes", "many nested lines", "a hole", "three axes", "unknowns"]
)
def test_in_float32(cpu_ops, name):
    make, axes, points = CASES[name]
    compare(make(), axes, "nodes", points, torch.float32)


@pytest.mark.parametrize("name", ["nested nodes", "panels", "unknowns", "a hole"])
def test_one_ranks_share(name):
    make, axes, points = CASES[name]
    compare(make(), axes, "nodes", points, shard=(1, 3))


@pytest.mark.parametrize("count", [1, 2, 5])
def test_on_threads(threads, count):
    threads(count)
    compare(problems.wave(), unit(41, 45), "nodes", (81, 100))


@given(st.data())
def test_any_terms_on_any_grid(data):
    d = data.draw(st.integers(1, 3))
    names = "xyz"[:d]
    counts = [data.draw(st.integers(4, 9)) for _ in names]
    points = [data.draw(st.sampled_from([n, 2 * n - 1, n + 3, 3])) for n in counts]
    orders = st.fixed_dictionaries({name: st.integers(0, 2) for name in names})
    terms = data.draw(st.lists(st.tuples(st.sampled_from("uv"), orders), min_size=1, max_size=4))

    def equation(s):
        parts = [s.d(field, **order) for field, order in terms]
        return sum(parts) + s.x * parts[0] * parts[-1]

    box = Box(**dict.fromkeys(names, (0, 1)))
    problem = pose(box, equation, (lambda s: s.u * s.v_n, WALLS), fields=("u", "v"))
    compare(problem, unit(*counts), "nodes", points)


def rod(source=lambda s: 1.0):
    return pose(LINE, lambda s: s.u_xx - s.u**3 + source(s), (lambda s: s.u - s.x, WALLS))


def by_hand(problem, model, steps, before=lambda step: None, **scheme):
    """Adam's losses at a constant rate, in torch's own loop."""
    optimizer, losses = torch.optim.Adam(model.parameters(), 1e-2), []
    generator = torch.Generator().manual_seed(0)
    for step in range(steps):
        before(step)
        optimizer.zero_grad()
        (loss := problem.loss(model, generator=generator, **scheme)).backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


STEADY = {"lr": 1e-2, "final_lr": 1e-2}


@pytest.mark.parametrize("scheme", [{}, {"collocation": "uniform", "points": 6}])
@pytest.mark.parametrize(
    "source",
    [
        lambda s: s.x.exp(),
        lambda s: torch.from_numpy(abs(s.x.numpy() - 0.5) < 0.01) * 50.0,
        lambda s: s.u * torch.tensor([u > 0.05 for u in s.u.tolist()]),
        lambda s: s.u.mul_(2),
        lambda s: torch.stack([s.u, s.u_x]).mT.reshape(-1)[::2] ** 2,
        lambda s: torch.einsum("ijm,jim->m", *[torch.stack([s.u, s.x] * 2).view(2, 2, -1)] * 2),
        lambda s: torch.where(s.u > 0.05, s.u, -s.u_x),
        lambda s: s.u.clamp(max=0.1) * torch.stack([s.u, s.x]).max(0).values,
        lambda s: s.u.masked_scatter(s.u > 0.05, s.u[s.u > 0.05].square()),
        lambda s: s.u * (2.0 if len(s.u) == 6 and s.u.max() > 0.05 else 1.0),
    ],
)
def test_adam_takes_torchs_steps(source, scheme):
    found = train(BWLer(unit(6)), rod(source), "adam", 40, **STEADY, **scheme).loss
    assert found == pytest.approx(by_hand(rod(source), BWLer(unit(6)), 40, **scheme), rel=1e-9)


@pytest.mark.parametrize("name", ["nested nodes", "panels", "a system", "a hole", "three axes"])
def test_adam_on_new_points_at_each_step(name):
    (make, axes, _), scheme = CASES[name], {"collocation": "chebyshev", "points": 60}
    model, twin = (BWLer(axes, len(make().fields)) for _ in range(2))
    twin.values.data.copy_(model.values.data.normal_())
    found = train(model, make(), "adam", 7, **STEADY, **scheme).loss
    assert found == pytest.approx(by_hand(make(), twin, 7, **scheme), rel=1e-9)


def test_a_callback_may_change_the_problem():
    level = [0.0]
    problem = rod(lambda s: level[0])
    expected = by_hand(problem, BWLer(unit(6)), 20, lambda step: level.__setitem__(0, step // 7))
    level[0] = 0
    change = {"callback": lambda history: level.__setitem__(0, len(history) // 7)}
    found = train(BWLer(unit(6)), problem, "adam", 20, **STEADY, **change).loss
    assert found == pytest.approx(expected, rel=1e-9)


def test_a_residual_that_calls_the_model():
    model, twin, middle = BWLer(unit(6)), BWLer(unit(6)), torch.tensor([[0.5]]).double()
    with pytest.warns(UserWarning, match="calls the model itself"):
        found = train(model, rod(lambda s: model(middle)[0, 0]), "adam", 10, **STEADY).loss
    assert found == pytest.approx(by_hand(rod(lambda s: twin(middle)[0, 0]), twin, 10), rel=1e-9)


def test_nncg_takes_the_steps_that_it_does_on_a_plain_closure():
    problem, model, twin = rod(), BWLer(unit(8)), BWLer(unit(8))
    options = {"rank": 8, "cg_steps": 20}
    optimizer = NNCG(twin.parameters(), **options)
    expected = [optimizer.step(lambda: problem.loss(twin)).item() for _ in range(3)]
    assert train(model, problem, "nncg", 3, **options).loss == pytest.approx(expected, rel=1e-6)
