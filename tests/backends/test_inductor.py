"""Code that torch's compiler has really built."""

import os
import subprocess
import sys

import torch

from tests.backends.agreement import assert_agrees, assert_gradients_agree
from tests.models import coupled, double_well, mlp, model, positive_definite


def test_coupled_paths_train_on_one_pair_of_kernels_and_leave_the_settings_alone(monkeypatch):
    import torch._inductor.config

    def settings():
        return [x.get_config_copy() for x in (torch._inductor.config, torch._dynamo.config)]

    graphs, compiled, before = [], torch._inductor.compile, settings()
    monkeypatch.setattr(
        "torch._inductor.compile", lambda *args: graphs.append(1) or compiled(*args)
    )
    network, y0 = mlp(2), torch.randn(5, 4, requires_grad=True)
    sde = model(lambda q: network(q - q.mean(0))[:, 0] + double_well(q))
    for dt in (0.1, 0.07):
        assert_gradients_agree(sde, "baoab", y0, [y0, *network.parameters()], dt=dt)
        network[0].weight.data += 0.1
    assert len(graphs) == 3  # forward and backward, and the adjoint's first pass
    assert settings() == before


def test_float32_with_a_dense_solve_and_a_driven_force(inductor):
    sde = model(
        lambda t, q: coupled(q) * (2 + t.cos()), mass=positive_definite(2), time_dependent=True
    )
    assert_agrees(sde, "conformal2", torch.randn(9, 4, dtype=torch.float32), atol=2e-5)


def test_without_a_compiler_only_what_is_not_native_warns_and_runs_eagerly(tmp_path):
    script = """
import sys, torch, torchsde, torchsde_conformal as tc
for force in (torch.ones_like, lambda q: 1 + q - q.mean(0)):
    sde = tc.LangevinSDE(force=force, friction=0.0, sigma=0.0)
    for _ in range(2):
        options = {"compile": True}
        ys = torchsde.sdeint(sde, torch.zeros(2, 2), [0, 1], None, "baoab", 0.5, options=options)
    print(ys[-1, 0].tolist(), "torch._dynamo" in sys.modules)
"""
    settings = {"CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-W", "always::UserWarning", "-c", script]
    result = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert result.stdout.splitlines()[1:] == ["[0.5, 1.0] True"], result.stderr
    assert result.stdout.startswith("[0.5, 1.0]")
    assert result.stderr.count("Running baoab eagerly") == 1
