import torch

from intentgc.model.folder import BEFORE_SLICE, FINAL
from intentgc.model.precision import in_8_bits, restored


def test_a_table_of_8_bits_keeps_each_row_within_a_hundredth_of_its_largest_value():
    torch.manual_seed(0)
    sizes = torch.tensor([0, 1e-3, 1, 65_504]).repeat(20_000)[:, None]
    table = (2 * torch.rand(len(sizes), 16) - 1).index_fill(1, torch.tensor([0]), 1) * sizes
    weights = {"tables.shared": table, "dense": torch.rand(3, 3)}

    stored = in_8_bits(weights)
    found = restored(stored)

    assert stored["tables.shared"].dtype == torch.int8
    assert found.keys() == weights.keys()
    assert ((found["tables.shared"] - table).abs() <= sizes / 100).all()
    assert torch.equal(found["dense"], weights["dense"])


def test_a_table_that_is_too_large_for_16_bits_is_stored_as_it_is():
    weights = {"tables.shared": torch.tensor([[1e6, 0.123]])}

    torch.testing.assert_close(restored(in_8_bits(weights)), weights, atol=0, rtol=0)


def test_only_the_weights_from_before_the_slice_are_stored_in_8_bits(published):
    folder = published.run.files.model()
    sizes = {which: len((folder.path / f"{which}.safetensors").read()) for which in (FINAL, BEFORE_SLICE)}
    table = folder.weights()["tables.shared.embedding.weight"]

    assert sizes[FINAL] - sizes[BEFORE_SLICE] > 0.8 * table.numel()
