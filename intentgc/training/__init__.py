"""Examples, batches, the training loop and its launch under TorchDistributor."""
