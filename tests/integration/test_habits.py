"""What PyTorch users do around any function works around the solver."""

import functools
import logging

import pytest
import torch
import torchsde
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torchsde_conformal as tc
from tests.models import coupled, mlp, model
from tests.recognition.plain import well

START = torch.tensor([[0.3, -0.8], [1.1, 0.4]])


class Sampler(nn.Module):
    def __init__(self, kind, method, sdeint=torchsde.sdeint, **settings):
        super().__init__()
        self.k = nn.Parameter(torch.tensor(0.7))
        if kind == "plain":
            self.sde = well(lambda t, x, v: -self.k * (x + v), lambda *_: (0, self.k))
        else:
            self.sde = model(lambda q: self.k * coupled(q), friction=lambda t: self.k, sigma=0.5)
        bm = tc.GridBrownian(dt=0.125, size=(2, 2 if kind == "plain" else 1), seed=0)
        self.solve = functools.partial(
            sdeint, ts=[0, 0.5], bm=bm, method=method, dt=0.25, **settings
        )

    def forward(self, y):
        return self.solve(self.sde, y)[-1]


@pytest.fixture(
    params=[
        *(("stated", x) for x in ("conformal2", "conformal3", "conformal4", "baoab", "srk")),
        *(("plain", x) for x in ("conformal2", "conformal4")),
    ],
    ids="-".join,
)
def sampler(request):
    return Sampler(*request.param)


def differences(function, x, way):
    return (function(x + 1e-6 * way) - function(x - 1e-6 * way)) / 2e-6


def assert_near(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-8)


def test_derivatives_in_the_start(sampler):
    way = torch.randn_like(START)
    expected = differences(sampler, START, way).detach()
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_near((jacobian(sampler)(START) * way).sum((2, 3)), expected)
    assert_near(torch.func.jvp(sampler, (START,), (way,))[1], expected)
    assert_near((torch.func.grad(lambda y: sampler(y).sum())(START) * way).sum(), expected.sum())
    with forward_ad.dual_level():
        assert_near(forward_ad.unpack_dual(sampler(forward_ad.make_dual(START, way)))[1], expected)


def test_functional_calls_and_vmap(sampler):
    def end(k, y=START):
        return torch.func.functional_call(sampler, {"k": k}, y)

    k, ks, starts = torch.tensor(0.4), torch.tensor([0.2, 0.9]), torch.stack([START, -START])
    assert_near(torch.func.jacrev(end)(k), differences(end, k, 1.0))
    assert_near(torch.func.jacfwd(end)(k), differences(end, k, 1.0))
    assert_near(torch.vmap(end)(ks, starts), torch.stack(list(map(end, ks, starts))))


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpoints(sampler, reentrant):
    def gradients(run):
        sampler.k.grad, y = None, START.clone().requires_grad_()
        run(y).square().sum().backward()
        return y.grad, sampler.k.grad

    found = gradients(lambda y: checkpoint(sampler, y, use_reentrant=reentrant))
    torch.testing.assert_close(found, gradients(sampler))


@pytest.mark.parametrize(
    "settings", [{}, {"sdeint": torchsde.sdeint_adjoint}, {"options": {"compile": True}}]
)
def test_an_activation_checkpoint_repeats_the_run_only_once(settings):
    def calls(steps):
        seen = []
        sampler = Sampler("stated", "conformal4", **settings)
        sampler.sde = model(lambda q: seen.append(1) or sampler.k * coupled(q))
        sampler.solve = functools.partial(sampler.solve, ts=[0, steps / 4])
        (found,) = torch.autograd.grad(
            checkpoint(sampler, START, use_reentrant=False).sum(), sampler.k
        )
        count = len(seen)
        torch.testing.assert_close(found, torch.autograd.grad(sampler(START).sum(), sampler.k)[0])
        return count

    assert calls(24) < 4 * calls(6)


@pytest.mark.parametrize(
    "arguments",
    [("stated", "conformal4"), ("stated", "euler"), ("plain", "baoab", torchsde.sdeint_adjoint)],
)
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # dynamo's own, which it means to hide
def test_torch_compile_around_the_caller(arguments):
    sampler = Sampler(*arguments)
    torch.compiler.reset()
    ends = torch.compile(sampler, backend="aot_eager")(START), sampler(START)
    torch.testing.assert_close(*((x, torch.autograd.grad(x.sum(), sampler.k)) for x in ends))


def test_the_adjoint_and_the_kernels_fall_back_under_a_transform():
    expected = torch.func.jacrev(Sampler("stated", "baoab"))(START)
    adjoint = Sampler("stated", "baoab", torchsde.sdeint_adjoint)
    torch.testing.assert_close(torch.func.jacrev(adjoint)(START), expected)
    with pytest.warns(UserWarning, match="eagerly .* torch.func"):
        found = torch.func.jacrev(Sampler("stated", "baoab", options={"compile": True}))(START)
    torch.testing.assert_close(found, expected)


@pytest.mark.filterwarnings("ignore:::lightning", "ignore:::torchmetrics")
@pytest.mark.parametrize("kind", ["stated", "plain"])
def test_a_lightning_module_trains_and_validates(kind, caplog):
    import lightning

    caplog.set_level(logging.ERROR, "lightning.pytorch")
    starts, losses = torch.randn(16, 2), []

    class Learner(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = mlp(1)
            plain = well(lambda t, x, v: self.network(x[:, None])[:, 0])
            self.sde = plain if kind == "plain" else model(self.network, kT=0.1)

        def training_step(self, y0):
            bm = tc.GridBrownian(dt=0.125, size=(16, 1 + (kind == "plain")), seed=0)
            ys = torchsde.sdeint(self.sde, y0, [0, 1], bm, "conformal4", 0.25)
            return (ys[-1, :, 0] - 1).square().mean()

        def validation_step(self, y0):
            losses.append(self.training_step(y0).item())

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.1)

    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    trainer, learner = lightning.Trainer(accelerator="cpu", max_epochs=6, **quiet), Learner()
    batches = torch.utils.data.DataLoader(starts, batch_size=16)
    trainer.fit(learner, batches, batches)
    trainer.validate(learner, batches, verbose=False)  # which runs in inference mode
    assert losses[-1] == pytest.approx(losses[-2])
    assert losses[-1] < 0.7 * losses[0]
