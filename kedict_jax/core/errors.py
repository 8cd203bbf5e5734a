"""The library's own exception."""


class NoClosedForm(NotImplementedError):
    """The dictionary has no exact formula for this kernel under these measures."""
