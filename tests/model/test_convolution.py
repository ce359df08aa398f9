import numpy as np
import pytest
import torch

from intentgc.config.settings import Model
from intentgc.model.batch import Hop
from intentgc.model.convolution import BitWiseConvolution, VectorWiseConvolution, plain_convolution
from intentgc.model.fast_convolution import FastConvolution
from intentgc.utils.ragged import Ragged

# Node 0 has the neighbours 1 and 2 under the first relation, and 3 under the second.
VECTORS = torch.tensor([[1.0, -2.0], [2.0, 0.0], [4.0, 2.0], [-1.0, 3.0]])
NEIGHBORS = Ragged.from_lengths(np.array([2, 1]), np.array([1, 2, 3]), np.array([0.5, 0.5, 1], np.float32))
HOP = Hop(np.array([0]), NEIGHBORS, np.array([0.5], np.float32))


def convolved(activation, gate=None):
    layer = VectorWiseConvolution(2, Model(filters=2, activation=activation, gate=gate is not None))
    layer.filters.data = torch.tensor([[1.0, 1.0, 0.0], [2.0, 0.0, 3.0]])
    layer.merge.data = torch.tensor([0.5, -1.0])
    if gate is not None:
        layer.gate.data = torch.tensor(gate)
    return layer(*HOP.gather(VECTORS)).tolist()


def test_aggregation_is_the_mean_under_each_relation():
    x, x_neighbors, _ = HOP.gather(VECTORS)

    assert (x.tolist(), x_neighbors.tolist()) == ([[1, -2]], [[[3, 1]], [[-1, 3]]])


def test_the_papers_equations_by_hand():
    # g(1) = relu([1, -2] + [3, 1]) = [4, 0];  g(2) = relu(2 [1, -2] + 3 [-1, 3]) = [0, 5]
    # h = relu(0.5 [4, 0] - [0, 5])
    assert convolved("relu") == [[2, 0]]


def test_without_an_activation_by_hand():
    # 0.5 [4, -1] - [-1, 5]
    assert convolved("none") == [[3, -5.5]]


@pytest.mark.parametrize(("activation", "expected"), [("none", [[4.5, -5]]), ("relu", [[3.5, 0]])])
def test_the_gate_adds_to_a_filter_in_proportion_to_rarity(activation, expected):
    # The first filter becomes (1, 1 + 0.5 * 2, 0), so g(1) = [7, 0].
    assert convolved(activation, gate=[[0.0, 2.0, 0.0], [0.0, 0.0, 0.0]]) == expected


@pytest.mark.parametrize("floor", [0.0, -torch.inf], ids=["relu", "none"])
@pytest.mark.parametrize("nodes", [0, 37])
def test_the_compiled_convolution_and_its_gradients_equal_tensor_operations(floor, nodes):
    torch.manual_seed(0)
    x, x_neighbors, filters, gate, merge = leaves = [
        torch.randn(shape, requires_grad=True) for shape in [(nodes, 21), (4, nodes, 21), (3, 5), (3, 5), (3,)]
    ]
    inputs, arriving = (x, x_neighbors, torch.rand(nodes), filters, gate, merge, floor), torch.randn(21, nodes).T

    ours, theirs = FastConvolution.apply(*inputs), plain_convolution(*inputs)

    torch.testing.assert_close(ours, theirs)
    gradients = (torch.autograd.grad(output, leaves, arriving) for output in (ours, theirs))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-5)


def test_neighbourhoods_of_too_few_relations_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        VectorWiseConvolution(3, Model())(*HOP.gather(VECTORS))


def test_a_value_that_is_not_a_number_survives_the_activation():
    x, x_neighbors, rarity = HOP.gather(VECTORS)

    assert VectorWiseConvolution(2, Model(activation="relu"))(x * torch.nan, x_neighbors, rarity).isnan().all()


def test_bit_wise_convolution_is_a_dense_layer_over_the_concatenation():
    layer = BitWiseConvolution(2, Model(width=2, start="random", activation="relu"))

    expected = (torch.tensor([[1.0, -2, 3, 1, -1, 3]]) @ layer.weight.reshape(6, 2)).relu()

    torch.testing.assert_close(layer(*HOP.gather(VECTORS)), expected)


@pytest.mark.parametrize(("gate", "changes"), [([-0.9, 0.5, -0.6], True), ([-0.2, 0.5, -0.2], False)])
def test_a_node_with_no_events_keeps_the_direction_of_its_attributes(gate, changes):
    layer, x = VectorWiseConvolution(2, Model()), torch.ones(1, 4)
    layer.gate.data[:] = torch.tensor(gate)
    before = layer.gate.detach().clone()

    layer.keep_cold_start([1])

    assert (layer(x, torch.stack([0 * x, x]), torch.ones(1)) > 0).all()
    assert (not torch.equal(layer.gate, before)) == changes


def test_a_user_with_no_events_is_not_inverted_by_neighbours_with_longer_vectors():
    layer, x = VectorWiseConvolution(1, Model(filters=1)), torch.ones(1, 4)
    layer.filters.data[:] = torch.tensor([0.13, -0.09])
    inputs = x, 5 * x[None], torch.ones(1)
    assert (layer(*inputs) < 0).all()

    layer.keep_cold_start([0], has_longer_neighbors=True)

    assert (layer(*inputs) > 0).all()
