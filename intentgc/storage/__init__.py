"""The Spark session, Delta tables, model files and run records."""
