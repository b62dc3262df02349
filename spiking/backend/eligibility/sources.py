"""For each kind of weights: what a piece of a run adds to their trace, and their gradient from it.

A trace is [batch, rows, variables, columns]. A row is a neuron, and the columns are its synapses;
but in a list each synapse is a row. The `slopes` of a piece are the derivatives of its last state
by the product's result in each step, [steps, variables, batch, neurons].
"""

import math

import torch
from torch import Tensor

from spiking.backend.graph.nodes import Form, Node, Trait
from spiking.backend.run.reference import Values
from spiking.backend.shapes import sample_shape, sample_size


class Weights:
    """Those of a product with a matrix, perhaps of every token; and the base of the others."""

    def __init__(self, node: Node) -> None:
        self.node, self.weight = node, node.inputs[1]
        self.rows, self.columns = self._sizes()

    def _sizes(self) -> tuple[int, int]:
        return sample_size(self.node.shape), sample_shape(self.node.inputs[0].shape)[-1]

    def by_row(self, x: Tensor, statics: Values) -> Tensor:
        """From [batch, neurons, ...] to [batch, rows, ...]."""
        return x

    def news(self, slopes: Tensor, x: Tensor, statics: Values) -> Tensor:
        """For the product's input x, [steps, batch, ...]."""
        x = x.reshape(*x.shape[:2], -1, self.columns)
        found = torch.einsum("tvbpo,tbpc->bpovc", slopes.unflatten(3, (x.shape[2], -1)), x)
        return found.flatten(1, 2)

    def gradient(self, terms: Tensor) -> Tensor:
        """From one for each sample, [batch, rows, columns]."""
        total = terms.reshape(-1, sample_shape(self.node.shape)[-1], self.columns).sum(0)
        return total if self.node.op.has(Trait.TRANSPOSES) else total.T


class Convolution(Weights):
    """Every position has a trace of its own for each weight of the kernel."""

    def _sizes(self) -> tuple[int, int]:
        return sample_size(self.node.shape), sample_size(self.weight.shape[1:])

    def news(self, slopes: Tensor, x: Tensor, statics: Values) -> Tensor:
        # A kernel with a single 1 picks out what its weight meets, whatever the options are.
        groups = self.node.options.get("groups", 1)
        ones = torch.eye(self.columns, dtype=x.dtype, device=x.device).repeat(groups, 1)
        kernels = ones.view(-1, *sample_shape(self.weight.shape)[1:])
        met = self.node.op.torch(x.flatten(0, 1), kernels, **self.node.options)
        positions = math.prod(met.shape[2:])
        met = met.reshape(*x.shape[:2], groups, self.columns, positions)
        found = torch.einsum(
            "tvbgop,tbgcp->bgopvc", slopes.unflatten(3, (groups, -1, positions)), met
        )
        return found.flatten(1, 3)

    def gradient(self, terms: Tensor) -> Tensor:
        shape = sample_shape(self.weight.shape)
        return terms.unflatten(1, (shape[0], -1)).sum((0, 2)).view(shape)


class Listed(Weights):
    """A list of synapses."""

    def _sizes(self) -> tuple[int, int]:
        return sample_size(self.weight.shape), 1

    def by_row(self, x: Tensor, statics: Values) -> Tensor:
        return x.index_select(1, statics[self.node.inputs[3]])

    def news(self, slopes: Tensor, x: Tensor, statics: Values) -> Tensor:
        sources, targets = (statics[each] for each in self.node.inputs[2:])
        total = slopes.new_zeros(*slopes.shape[1:3], self.rows)
        for slope, arriving in zip(slopes, x, strict=True):  # All steps at once might not fit.
            total.addcmul_(slope.index_select(2, targets), arriving.index_select(1, sources))
        return total.movedim(0, 2)[..., None]

    def gradient(self, terms: Tensor) -> Tensor:
        return terms.sum((0, 2))


def source_of(product: Node) -> Weights:
    return {Form.PRODUCT: Weights, Form.CONVOLUTION: Convolution, Form.EDGES: Listed}[
        product.op.form
    ](product)
