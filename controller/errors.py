"""The one error that means "the user's input is wrong"."""


class InputError(ValueError):
    """Bad input or settings. The text names the cause; commands print it and exit with 2."""
