"""Vocabularies and encodings. Fitting and applying are separate steps."""
