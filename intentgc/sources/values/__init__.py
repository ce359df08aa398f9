"""From cells as people write them to ids, times, numbers, lists and words."""
