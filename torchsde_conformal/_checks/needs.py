"""Which derivatives of the user's function a run needs, and the errors for one that fails."""

from typing import NamedTuple

_ORDINALS = {1: "derivative", 2: "second derivative", 3: "third derivative", 4: "fourth derivative"}
_FEWEST = 'method="hessian_free4" or method="baoab"'


class Needs(NamedTuple):
    name: str
    is_potential: bool
    of_force: int  # how many derivatives of the force a step takes
    is_training: bool

    @property
    def order(self) -> int:
        """The highest derivative of the user's function."""
        return self.is_potential + self.of_force + self.is_training

    def cut_off(self, order: int) -> ValueError:
        if self.is_potential and order == 1:
            return ValueError(
                f"`{self.name}` depends on q, but is cut off from autograd in whole or in part "
                "(by detach, no_grad, NumPy or a custom Function), so its gradient would be "
                f"wrong. {self._fix(order)}"
            )
        if order == 1:
            return self.missing(order, "it depends on q, but is cut off from autograd")
        return self.missing(order, "the one before it changes in a way that autograd cannot see")

    def missing(self, order: int, reason: str) -> ValueError:
        return ValueError(
            f"`{self.name}` has no {_ORDINALS[order]} in autograd ({reason}). {self._fix(order)}"
        )

    def graph_freed(self, order: int) -> ValueError:
        return self.missing(
            order, "it frees its own graph, so give its call of autograd `retain_graph=True`"
        )

    def cut_off_from_parameter(self, order: int) -> ValueError:
        return ValueError(
            f"`{self.name}` has no {_ORDINALS[order]} in autograd for a tensor that it holds and "
            "that requires a gradient: a custom autograd.Function leaves it cut off, or gets it "
            "wrong. Complete the Function's `backward` in differentiable torch operations, or "
            f"detach that tensor. {self._without_training()}"
        )

    def not_finite(self, order: int, path: int) -> ValueError:
        return ValueError(
            f"The {_ORDINALS[order]} of `{self.name}` is NaN or infinite in path {path}, at the "
            "start and around it, so no `dt` will help. The usual cause is a norm, root or power "
            "of zero, even one that is masked or never used, such as the diagonal of a distance "
            "matrix: select the pairs before taking the norm, and mask the argument rather than "
            f"the result. {self._fix(order)}"
        )

    def _fix(self, order: int) -> str:
        rewrite = "Write it in differentiable torch operations"
        if self.is_potential and order == 1:
            return f"{rewrite}, or pass the force itself as `force=`, with {_FEWEST}."
        if order > self.is_potential + self.of_force:
            return f"{rewrite}. {self._without_training()}"
        advice = f"{rewrite}, or use {_FEWEST}, which need none unless you train through it"
        return f"{advice} (if you do not, solve under torch.no_grad())."

    def _without_training(self) -> str:
        fewer = f" Training with {_FEWEST} needs the fewest derivatives." if self.of_force else ""
        return (
            "This method does not need it unless you train through it: if you do not, solve "
            f"under torch.no_grad().{fewer}"
        )
