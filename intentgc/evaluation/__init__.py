"""Offline evaluation: held-out pairs, their exact ranks in the catalogue, and the metrics from those ranks."""
