"""Each operation of the native kernel against torch, forward and backward, with edge values."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from torchsde_conformal._backends import native
from torchsde_conformal._backends.compiled import Compiled
from torchsde_conformal._backends.interface import Block, Task, Unsupported
from torchsde_conformal._backends.native import kernel
from torchsde_conformal._backends.native.lowering import RULES
from torchsde_conformal._backends.step import trace_step
from torchsde_conformal._model.bound import Channels
from torchsde_conformal._noise.generator import Increments
from torchsde_conformal._steppers.base import NoiseSpec
from torchsde_conformal._tracing import Trace

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])
EDGES = [
    0.0,
    -0.0,
    1e-40,
    1e-9,
    0.3,
    0.5,
    1.0,
    1.5,
    2.0,
    2.5,
    19.0,
    88.0,
    101.0,
    709.0,
    740.0,
    1e30,
]
EDGES = [*EDGES, *(-x for x in EDGES[2:]), math.inf, -math.inf, math.nan]
ORDER, PAIRS = torch.tensor([2, 0, 2, 5]), torch.triu_indices(6, 6, 1)


def compiled(function, x, y, is_tracked=False):
    """`function(x, y)` as the output of a step that goes nowhere."""
    stepper = SimpleNamespace(
        noise=NoiseSpec(Channels(1)),
        uncompilable=None,
        step=lambda state, *_: state,
        output=lambda state: function(*state).reshape(len(x), -1).to(x.dtype),
    )
    block = Block(1, (), Increments(x.new_zeros(1, len(x), 1), None), np.array([1]))
    example = tuple(torch.rand_like(each).requires_grad_(is_tracked) for each in (x, y))
    task = Task(stepper, None, example, lambda _: block, (), False)
    step = trace_step(task, Trace(for_kernel=True), is_tracked, 1e-3)

    def run():
        built = native.build(step)
        backend = Compiled("", task, built, step.signature, step.constants(built), step.trained, [])
        return backend.advance((x, y), block)[1][0]

    return step, run


def side_by_side(functions):
    """One kernel for many functions is much quicker to test than one for each."""
    return lambda x, y: torch.cat([f(x, y).reshape(len(x), -1).to(x) for f in functions], dim=1)


def assert_same(functions, x, y, is_tracked=False, roundings=8):
    function, eps = side_by_side(functions.values()), torch.finfo(x.dtype).eps
    x, y = (each.clone().requires_grad_(is_tracked) for each in (x, y))
    found = compiled(function, x, y, is_tracked)[1]()
    expected = [f(x, y).reshape(len(x), -1).to(x) for f in functions.values()]
    parts = found.split([each.shape[1] for each in expected], dim=1)
    for name, *pair in zip(functions, parts, expected, strict=True):
        settings = {"rtol": roundings * eps, "atol": roundings * eps, "equal_nan": True}
        torch.testing.assert_close(*pair, **settings, msg=lambda text: f"{name}: {text}")  # noqa: B023
    if is_tracked:
        weights = torch.randn_like(found)
        pair = (
            torch.autograd.grad(z, (x, y), weights) for z in (found, torch.cat(expected, dim=1))
        )
        torch.testing.assert_close(*pair, rtol=1e3 * eps, atol=1e3 * eps)


def unary(*names, module=torch):
    return {name: lambda x, y, f=getattr(module, name): f(x) for name in names}


def binary(*names):
    return {name: getattr(torch, name) for name in names}


ELEMENTWISE = {
    "functions": unary(
        *("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "rsqrt", "reciprocal"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "tanh", "asinh", "acosh", "atanh", "erf"),
        *("erfc", "neg", "abs", "sign", "sgn", "floor", "ceil", "trunc", "round", "sigmoid"),
        *("square", "isnan", "isinf", "isfinite", "logical_not"),
    ),
    "activations": unary(
        *("relu", "silu", "softplus", "elu", "leaky_relu", "hardtanh", "logsigmoid", "softsign"),
        module=F,
    ),
    "pairs": binary(
        *("add", "sub", "mul", "div", "maximum", "minimum", "atan2", "hypot", "copysign", "fmod"),
        *("lt", "le", "gt", "ge", "eq", "ne", "logical_and", "logical_or", "logical_xor"),
    ),
    "powers": {str(e): lambda x, y, e=e: x**e for e in (-3, -1.5, -0.5, 0, 1, 1.7, 2.5, 3, 12)}
    | {"of a number": lambda x, y: 1.5**x, "of tensors": torch.pow},
    "choices": {
        "where": lambda x, y: torch.where(x > y, x, 2.0),
        "masked_fill": lambda x, y: x.masked_fill((y < 1) & ~(y < -1) | (x == y) ^ (x > 2), -1),
        "clamp": lambda x, y: x.clamp(-1, 2),
        "one side": lambda x, y: x.clamp_min(y) + x.clamp_max(0.5),
        "nan_to_num": lambda x, y: x.nan_to_num(3.0),
        "in place": lambda x, y: x.clone().mul_(2).add_(y, alpha=2).clamp_(max=5),
        "rsub": lambda x, y: 1 - x,
    },
}
# Beyond these values torch's own results lose digits, or differ between its scalar and vector code.
MODERATE = {
    **unary("sinh", "cosh", "frac"),
    **unary("gelu", "mish", "selu", module=F),
    **binary("remainder", "logaddexp"),
    "floor division": lambda x, y: (x // y).detach() if not x.requires_grad else x,
    "truncating division": lambda x, y: torch.div(x, y, rounding_mode="trunc"),
    "integers": lambda x, y: (n := (9 * x).long()) // 4 + n % -3 + n.abs() * (m := y.long()) + m,
    "decimals": lambda x, y: x.round(decimals=1),
    "lerp": lambda x, y: torch.lerp(x, y, 0.3).addcmul(x, y),
    "other dtype": lambda x, y: x.float().double() * (y > 0),
}


def written(x, y):
    result = torch.zeros(len(x), 3, 2, dtype=x.dtype)
    result[:, 0] = x[:, :2]
    result[:, 1:, 1] += y[:, 3:5]
    result[:, 2].mul_(3)
    result[:, 0, 0] = 2
    result[:, 1, 0].zero_()
    return result.transpose(1, 2).index_put((torch.arange(len(x)), torch.tensor(0)), y[:, :3])


def masked(x, y):
    result = x.clone()
    result[y > 0] = 2.0
    return result


def square(x):
    return x[:, :4].reshape(-1, 2, 2)


def positive(x):
    return x.reshape(-1, 3, 2) @ x.reshape(-1, 3, 2).mT + torch.eye(3, dtype=x.dtype)


def weights(x, *shape):
    return torch.linspace(-1, 2, math.prod(shape), dtype=x.dtype).reshape(shape).sin()


STRUCTURED = {
    "reductions": {
        **{
            name: lambda x, y, f=getattr(torch, name): f(x.reshape(-1, 2, 3), -1) + f(y, 1)[:, None]
            for name in (
                "sum",
                "mean",
                "amax",
                "amin",
                "var",
                "std",
                "logsumexp",
                "argmax",
                "argmin",
            )
        },
        "prod": lambda x, y: x.detach().prod(-1),
        "any and all": lambda x, y: (x > 1).any(1) ^ (y > -1).all(-1),
        "max and min": lambda x, y: x.max(1).values + y.min(-1, keepdim=True).indices[:, 0],
        "norms": lambda x, y: x.norm(dim=1) + y.norm(p=1, dim=1) + F.normalize(x)[:, 0],
        "softmax": lambda x, y: x.softmax(1) + y.log_softmax(1),
        "running": lambda x, y: x.cumsum(1) + y.detach().cumprod(1),
        "layer norm": lambda x, y: F.layer_norm(x, (6,)) + torch.var_mean(y, 1)[0][:, None],
    },
    "movement": {
        "views": lambda x, y: x[:, 1::2] * y.reshape(-1, 3, 2).permute(2, 0, 1)[1],
        "joins": lambda x, y: torch.stack(
            [torch.cat([x, torch.ones_like(y)], 1), y.repeat(1, 2)], 1
        ),
        "roll and flip": lambda x, y: x.roll(2, 1) - y.flip(-1) + x.diff(dim=1).sum(1, True),
        "pad": lambda x, y: F.pad(x, (2, -1), value=3.0),
        "triangles": lambda x, y: square(x).tril() + square(y).triu(1) + torch.diag_embed(x[:, :2]),
        "diagonal": lambda x, y: square(x).diagonal(dim1=1, dim2=2),
        "scatters": lambda x, y: x.select_scatter(y[:, 0], 1, 2).slice_scatter(y[:, :2], 1, 3, 5),
        "diagonal scatter": lambda x, y: square(x).diagonal_scatter(y[:, :2], 0, 1, 2),
        "merged with the paths": lambda x, y: (x.reshape(-1, 2) @ weights(x, 2, 2)).tanh(),
        "paths last": lambda x, y: (x.T.contiguous()[1:] * y.T[0]).T,
        "in place": written,
        "mask": masked,
    },
    "indices": {
        "fixed": lambda x, y: x[:, PAIRS[0]] - y.index_select(1, PAIRS[1]),
        "mask": lambda x, y: x[:, ORDER[:1].new_tensor([1, 0, 0, 1, 1, 0]).bool()],
        "gather": lambda x, y: x.gather(1, ORDER.expand(len(x), 4)),
        "index_add": lambda x, y: x.index_add(1, ORDER, y[:, :4], alpha=2),
        "scatter": lambda x, y: x.scatter_add(1, ORDER.expand(len(x), 4), y[:, :4]),
        "varying gather": lambda x, y: x.gather(1, y.argmax(1, keepdim=True)),
        "varying scatter": lambda x, y: x.scatter(1, y.argmin(1, keepdim=True), 2.0),
        "table": lambda x, y: weights(x, 9, 2)[(4 * x.tanh()).long()],
    },
    "matrices": {
        "products": lambda x, y: (square(x) @ square(y)).flatten(1) @ weights(x, 4, 3),
        "vectors": lambda x, y: x @ weights(x, 6) + torch.einsum("bi,bi->b", x, y),
        "one dot": lambda x, y: x * torch.dot(x[0], y[0]) if len(x) == 1 else x,
        "network": lambda x, y: (
            F.linear(x, weights(x, 21, 6), weights(x, 21)) @ weights(x, 21, 9) / 9
        ),
        "solve": lambda x, y: (
            torch.linalg.solve_ex(positive(x).flip(1), y.reshape(-1, 3, 2)).result
        ),
        "paths as columns": lambda x, y: (
            torch.linalg.solve_triangular(
                weights(x, 6, 6) + 3 * torch.eye(6).to(x), x.T, upper=True
            ).T
        ),
        "cholesky": lambda x, y: torch.linalg.cholesky_ex(positive(x)).L,
        "indefinite": lambda x, y: torch.linalg.cholesky_ex(square(x.detach())).info,
        "cross": lambda x, y: torch.linalg.cross(x[:, :3], y[:, 3:]),
    },
}


@DTYPES
@pytest.mark.parametrize("family", ELEMENTWISE)
def test_elementwise_at_edge_values(family, dtype):
    x, y = torch.tensor(list(itertools.product(EDGES, EDGES)), dtype=dtype).split(1, dim=1)
    functions = dict(ELEMENTWISE[family])
    if family == "pairs":  # torch's vector code gives NaN where the quotient overflows
        functions["fmod"] = lambda x, y: torch.fmod(
            x.clamp(-1e3, 1e3), y + (y.abs() < 1e-20) * y.sign()
        )
    assert_same(functions, x, y)


@DTYPES
@pytest.mark.parametrize("width", [1, 11], ids=["unrolled", "looped"])
def test_elementwise_gradients(width, dtype):
    x, y = 0.1 + 0.8 * torch.rand(2, 19, width, dtype=dtype)
    functions = {name: f for family in ELEMENTWISE.values() for name, f in family.items()}
    functions["acosh"] = lambda x, y: (x + 1).acosh()
    assert_same(functions, x, y, is_tracked=True)


@DTYPES
@pytest.mark.parametrize("is_tracked", [False, True])
def test_elementwise_at_moderate_values(is_tracked, dtype):
    functions = MODERATE | ({} if is_tracked else unary("lgamma"))
    assert_same(functions, *2 * torch.randn(2, 99, 1, dtype=dtype), is_tracked, roundings=16)


@pytest.mark.parametrize(
    ("paths", "dtype"),
    [(1, torch.float64), (2, torch.float32), (6, torch.float64), (19, torch.float64)],
)
@pytest.mark.parametrize("family", STRUCTURED)
def test_structured(family, paths, dtype):
    assert_same(STRUCTURED[family], *torch.randn(2, paths, 6, dtype=dtype), True, roundings=64)


@pytest.mark.parametrize("width", [6, 60])
def test_reductions_at_edge_values(width):
    x = torch.tensor([1.0, 1.0, -2.0, 0.0, math.inf, -math.inf, math.nan])
    x = x[torch.multinomial(torch.tensor([9.0, 9, 9, 9, 1, 1, 1]), 200 * width, True)].view(
        -1, width
    )
    names = "sum", "prod", "amax", "amin", "argmax", "argmin", "logsumexp"
    assert_same({k: lambda x, y, f=getattr(torch, k): f(x, 1) for k in names}, x, x)


@DTYPES
def test_the_functions_that_are_written_out_keep_their_relative_precision(dtype):
    sizes = torch.logspace(-30, math.log10(0.98 * math.log(torch.finfo(dtype).max)), 20_000)
    x = torch.cat([sizes, -sizes, torch.linspace(-20, 20, 20_000)]).to(dtype)[:, None]
    found = compiled(side_by_side(unary("exp", "tanh").values()), x, x)[1]()
    exact = x.numpy().astype(np.longdouble)
    errors = found.numpy() / np.concatenate([np.exp(exact), np.tanh(exact)], axis=1) - 1
    assert np.abs(errors).max() < 3 * torch.finfo(dtype).eps


def test_an_index_out_of_range_gives_nan_and_reads_nothing():
    table = torch.tensor([10.0, 20.0, 30.0])
    x = torch.tensor([[0.0], [2], [-1], [3], [-4], [1e15], [-1e300]])
    found = compiled(lambda x, y: table[x.long()], x, x)[1]()
    torch.testing.assert_close(
        found[:, 0], torch.tensor([10, 30, 30] + [math.nan] * 4), equal_nan=True
    )


def test_an_integer_division_by_zero_does_not_end_the_process():
    x = torch.tensor([[7.0], [7.0], [-(2.0**63)]])
    divide = lambda x, y: torch.div(x.long(), y.long() - 1, rounding_mode="trunc")  # noqa: E731
    assert compiled(divide, x, torch.tensor([[3.0], [1.0], [0.0]]))[1]()[0] == 3


@pytest.mark.parametrize("paths", [2, 6])
@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: x - x.mean(0),
        lambda x, y: x - x[:1],
        lambda x, y: x.roll(1, 0),
        lambda x, y: x.flip(0),
        lambda x, y: x.cumsum(0),
        lambda x, y: x / x.abs().max(),
        lambda x, y: (x @ y.T).sum(1),
        lambda x, y: x.T.reshape(x.shape),
        lambda x, y: x[torch.zeros(len(x), dtype=torch.long)],
        lambda x, y: torch.cat([x[1:], y[:1]]),
        lambda x, y: x.softmax(0),
        lambda x, y: x * x.argmax(0),
    ],
)
def test_coupled_paths_are_found(function, paths):
    with pytest.raises(Unsupported, match="couples the paths"):
        compiled(function, *torch.randn(2, paths, 6))[1]()


def test_every_rule_is_tested(monkeypatch):
    used = set()
    for name, rule in RULES.items():
        monkeypatch.setitem(RULES, name, lambda *args, k=name, f=rule: used.add(k) or f(*args))
    families = *ELEMENTWISE.values(), MODERATE, *STRUCTURED.values(), unary("lgamma")
    for family, paths in itertools.product(families, [1, 2]):
        x, is_tracked = torch.rand(paths, 6), "lgamma" not in family
        step = compiled(side_by_side(family.values()), x, x, is_tracked)[0]
        (kernel.backward_pass if is_tracked else kernel.forward_pass)(step)
        kernel.forward_pass(step)
    assert used == set(RULES)
