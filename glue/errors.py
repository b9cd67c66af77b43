"""The one error that Python code shows to a person."""


class WaypostError(Exception):
    """A failure with a cause and a remedy; the command line prints it as one line."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(f"{message.rstrip('.')}. {hint}" if hint else message)
        self.message = message
        self.hint = hint
