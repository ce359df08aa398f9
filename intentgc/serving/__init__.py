"""Lists and reasons from a finished run, without Spark or Java."""
