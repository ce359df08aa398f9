"""`compare` and `tune`: several models on one prepared graph. They publish nothing."""
