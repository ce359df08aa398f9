"""Embeddings and retrieval on executors."""
