"""From checked sources to what the model reads: id maps, views, vocabularies and tokens."""
