"""Small helpers that know nothing of recommenders."""
