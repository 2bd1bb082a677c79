"""The one exception that popsim raises deliberately."""

from popsim.utils.flags import adapt_message


class PopsimError(ValueError):
    """Invalid input, or a failure of the environment. The message names the cause."""

    def __str__(self) -> str:
        # `args` has the message as written, with flags, which a Python caller reads as keywords.
        return adapt_message(super().__str__())
