"""One call of the user's function, with what the watch saw of it and the graph that it left."""

from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from .._autograd import graph_nodes, leaves_among
from .._model.field import Field, Time
from .needs import Needs
from .watch import Watch


class WatchedCall:
    def __init__(self, field: Field, t: Time, q: Tensor, needs: Needs, may_train: bool) -> None:
        self.field, self.t, self.watch, self.point = field, t, Watch(), q.detach().requires_grad_()
        watched = field._replace(function=self.watch.around(field.function))
        try:
            self.value = watched.evaluate(t, self.point)
        except RuntimeError as error:
            if "numpy() on Tensor that requires grad" in str(error):
                raise needs.cut_off(1) from error
            raise
        self.nodes = []
        if self.value.requires_grad:
            self.nodes = graph_nodes(self.value.grad_fn or get_gradient_edge(self.value).node)
        leaves = [x for x in leaves_among(self.nodes) if x is not self.point]
        self.has_other_leaves = bool(leaves)
        holds_trained = may_train and not all(map(self.watch.has_made, leaves))
        self.needs = needs._replace(is_training=True) if holds_trained else needs

    @property
    def outline(self) -> tuple[object, ...]:
        """What the call did, leaving out the values and how often, which change in any training."""
        watch = self.watch
        kinds = frozenset([node.name() for node in self.nodes])
        parts = frozenset(watch.names), frozenset(watch.zero_arguments), frozenset(watch.dtypes)
        return self.needs, kinds, watch.may_hide, *parts

    def force(self) -> Tensor:
        """As `Field` gives it, if no gradient is to pass through it."""
        f = self.field.from_value(self.value, self.point, create_graph=False)
        return f.detach() if f.requires_grad else f

    def trained_through_custom_functions(self) -> list[Tensor]:
        if not (self.needs.is_training and self.watch.saw_custom_function):
            return []
        nodes = set(self.nodes)
        return [
            x for x in self.watch.held if x.requires_grad and get_gradient_edge(x).node in nodes
        ]

    def drop_graph(self) -> None:
        self.value, self.nodes = self.value.detach(), []
        self.watch.release()
