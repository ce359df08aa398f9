"""Features, histories and neighbours as arrays indexed by node, for training, inference and serving."""
