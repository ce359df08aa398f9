"""The heterogeneous graph, and its translation into the closest neighbours of each user and item."""
