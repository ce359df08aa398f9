"""Id maps, the heterogeneous graph and its translation."""
