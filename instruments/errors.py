"""What can go wrong with an instrument."""


class InstrumentError(Exception):
    """An instrument cannot be reached, is not the one named, or cannot do what was asked."""


class LinkError(InstrumentError):
    """A reply was lost, late or garbled. Connecting again may help, so drivers retry after this error."""
