"""The one error that is the user's to mend."""


class UserError(Exception):
    """A mistake in what the user gave us. The message names the place and the cure."""
