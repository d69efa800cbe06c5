"""The errors that reach users. Every message names the cause and the remedy."""


class NfscanError(Exception):
    """Base of the errors below."""


class InputError(NfscanError):
    """A file, setting or argument is wrong. The command line exits with 2."""


class RunError(NfscanError):
    """An instrument or the disk failed, or the scan was stopped. The command line exits with 1."""
