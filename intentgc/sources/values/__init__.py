"""Parse cells as ids, times, numbers, lists and words."""
