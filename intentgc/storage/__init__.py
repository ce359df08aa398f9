"""Paths, files and Delta tables."""
