"""Failures that the command line reports without a traceback of its own."""


class IntentGCError(Exception):
    """A run failed for a known reason. Exit status 1."""


class InputError(IntentGCError):
    """The config or the input is at fault. Exit status 2."""


class DamagedFile(InputError):
    """A file of a run, a model or a serving folder is missing, cut short or unreadable."""


class TrainingDiverged(IntentGCError):
    """The loss is no longer finite."""
