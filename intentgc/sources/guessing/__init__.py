"""Guess a config from the files alone."""
