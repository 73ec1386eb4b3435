import pytest
import torch
from oracle import assert_near, inside, tensor
from posing import Formula

from bwler import MLP, BWLer, BWLerHat, Chebyshev, Fourier

AXES = Chebyshev(20, 0, 1), Fourier(9)


def test_the_shape_of_an_mlp():
    model = MLP(2, 3)
    assert sum(p.numel() for p in model.parameters()) == 3 * 256 + 2 * 257 * 256 + 257 * 3
    assert model(torch.zeros(5, 2)).shape == (5, 3)
    assert model([[0, 1]]).dtype == torch.float64


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_derivatives_of_one_tanh_unit(mode):
    model = MLP(2, width=1, depth=1)
    first, last = model.layers[0].weight[0].detach(), model.layers[2].weight.item()
    with mode():
        x = inside(AXES, 6)
        h = (x @ first).tanh()
        expected = -2 * h * (1 - h * h) * first[0] * first[1] * last
        assert_near(model.derivative(x, (1, 1))[:, 0], expected, 1e-15)


def test_a_hat_interpolates_any_module():
    hat, x = BWLerHat(Formula(lambda t, x: t.exp() * x.sin()), AXES), inside(AXES, 7)
    assert_near(hat(x), x[:, :1].exp() * x[:, 1:].sin(), 1e-14)
    assert_near(hat.derivative(x, (2, 1)), x[:, :1].exp() * x[:, 1:].cos(), 1e-10)
    assert_near(BWLer.from_function(hat, AXES).values, hat.values, 1e-14)


@pytest.mark.parametrize("evaluate", ["bwler", "net"])
@pytest.mark.parametrize("differentiate", ["bwler", "net"])
def test_each_source_by_the_method_and_by_autograd(evaluate, differentiate):
    # On the nodes -1, 0 and 1, the interpolant of x³ is x.
    net = Formula(lambda x: x**3)
    hat = BWLerHat(net, Chebyshev(3), evaluate=evaluate, differentiate=differentiate)
    value, slope = {"bwler": 0.5, "net": 0.125}[evaluate], {"bwler": 1, "net": 0.75}[differentiate]
    x = tensor([[0.5]], requires_grad=True)
    (u_x,) = torch.autograd.grad(hat(x), x, create_graph=True)
    for found, expected in [(hat(x), value), (u_x, slope), (hat.derivative(x, 1), slope)]:
        # All are proportional to the one parameter, which is 1.
        (gradient,) = torch.autograd.grad(found, net.scale)
        assert [found.item(), gradient.item()] == pytest.approx([expected] * 2, abs=1e-15)


def test_a_hat_follows_its_net_and_has_only_its_state():
    hat = BWLerHat(torch.nn.Linear(2, 3), AXES)
    assert hat(torch.rand(4, 2)).dtype == torch.float32
    assert list(hat.state_dict()) == ["net.weight", "net.bias"]
    points = torch.cartesian_prod(*(axis.nodes() for axis in AXES))
    assert_near(hat.double()(points), hat.net(points), 1e-15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MLP(2, width=0), "width must be .* got 0"),
        (lambda: MLP(2)(torch.zeros(3, 4)), r"\(M, 2\); got \(3, 4\)"),
        (lambda: BWLerHat(torch.sin, AXES), "must be a torch.nn.Module"),
        (lambda: BWLerHat(MLP(2), AXES, evaluate="mlp"), "evaluate must be .* got 'mlp'"),
        (lambda: BWLerHat(torch.nn.Flatten(0), AXES)([[0, 0]]), r"it gave \(360,\)"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("kind", ["explicit", "hat"])
def test_a_model_says_what_a_point_outside_gives(kind):
    def model(**options):
        net = torch.nn.Linear(1, 1, bias=False, dtype=torch.float64)
        torch.nn.init.ones_(net.weight)
        make = BWLerHat if kind == "hat" else BWLer.from_function
        return make(net, Chebyshev(3), **options)

    assert model(outside="clamp")([0.5, 7.0]).flatten().tolist() == pytest.approx([0.5, 1])
    assert model(outside="nan").derivative([0.5, 7.0], 1).isnan().tolist() == [[False], [True]]
    with pytest.raises(ValueError, match=r"7\.0 lies outside"):
        model()([7.0])
    with pytest.raises(ValueError, match="wrap"):
        model(outside="wrap")
