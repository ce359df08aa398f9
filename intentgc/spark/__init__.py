"""The Spark session, its jars, and helpers for running Spark actions."""
