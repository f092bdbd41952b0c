"""What can go wrong with an instrument."""


class InstrumentError(Exception):
    """An instrument cannot be reached, is not the one named, or cannot do what was asked."""


class LinkError(InstrumentError):
    """A reply was lost, late or garbled. Connecting again may help, so drivers retry after this error."""


class NoReplyError(LinkError):
    """A read timed out."""


class NoReferenceError(InstrumentError):
    """An instrument that was told to use 10 MHz at its reference input reports that there is none.

    Raise it from a driver of your own too, and `doctor` names the reference as the fault.
    """


class ReplayError(InstrumentError):
    """A driver did something other than what the traffic log holds, or went beyond its end."""
