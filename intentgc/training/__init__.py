"""The node store, sampling, the training loop and its launch."""
