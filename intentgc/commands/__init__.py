"""The commands of `intentgc`. They import Spark and torch only when they run, so that --help is quick."""
