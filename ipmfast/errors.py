"""What ipmfast raises and warns with, and the wording that its messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

LONGEST_QUOTE = 70  # characters of a user's text in a message, so that the message stays readable
LONGEST_EXAMINED = 200  # characters of a user's text that are looked at, so that a huge one costs no time
MOST_CHOICES_SHOWN = 20


class InputError(ValueError):
    """A model, setting or file cannot be used.

    All bad input raises this. The message says what is wrong, where, and often what to do.

    Examples
    --------
    >>> import ipmfast
    >>> try:
    ...     ipmfast.load("thisle")
    ... except ipmfast.InputError as error:
    ...     print(error)
    unknown model "thisle"; did you mean "thistle"?
    """


class ModelWarning(UserWarning):
    """A result can be computed, but is doubtful.

    The usual causes are individuals that grow out of the domain, and a mesh that is too coarse for the growth.
    `System.check` gives a fuller report.

    Examples
    --------
    To stop at a doubtful result, turn the warning into an error:

    >>> import warnings
    >>> import ipmfast
    >>> narrow_growth = ipmfast.load("soay", growth_sd=0.005).discretize(mesh=50)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ipmfast.ModelWarning)
    ...     try:
    ...         narrow_growth.analyze()
    ...     except ipmfast.ModelWarning:
    ...         print("doubtful")
    doubtful
    """


class WorkersLost(RuntimeError):
    """An executor stopped doing the work that it was given."""


class Interrupted(KeyboardInterrupt):
    """A run to a file was stopped by a signal. The message says how to go on.

    Attributes
    ----------
    signal : int
        The number of the operating system's signal.
    """

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def warn(message: str) -> None:
    """Give a ModelWarning that points at the user's own line: the nearest caller outside this package."""
    passed_over = ("ipmfast", "contextlib", "functools")  # the last two call back into it
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in passed_over:
        frame = frame.f_back
        level += 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def and_others(count: int, noun: str) -> str:
    """What to add to a warning that stands for so many others of its kind, in parts of a model called `noun`."""
    if count == 0:
        return ""
    if count == 1:
        return f" The same goes for 1 other {noun}."
    return f" The same goes for {count:,} other {noun}s."


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put a place in front of the message of any InputError, unless the message starts with it already."""
    try:
        yield
    except InputError as error:
        prefix = f"{where}: "
        error.args = (prefix + str(error).removeprefix(prefix),)
        raise


def without_place(where: str, error: InputError | str) -> str:
    """A message without the place that `located` put in front, so that it can be part of a longer one."""
    return str(error).removeprefix(f"{where}: ")


def quoted(value: object) -> str:
    """A user's text in quotes, cut short and with control characters made visible."""
    return f'"{printable(value)}"'


def printable(value: object) -> str:
    """The same without the quotes."""
    text = "".join(_visible(character) for character in str(value)[:LONGEST_EXAMINED])
    if len(text) > LONGEST_QUOTE:
        text = text[: LONGEST_QUOTE - len("...")] + "..."
    return text


def _visible(character: str) -> str:
    """The character, or its escape sequence if it cannot be printed."""
    return character if character.isprintable() else repr(character)[1:-1]


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among those `known`. It suggests the nearest, or else lists them."""
    spellings = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower()[:LONGEST_EXAMINED], spellings, n=1)
    if nearest:
        hint = f'did you mean "{spellings[nearest[0]]}"?'
    elif spellings:
        choices = sorted(spellings.values())
        if len(choices) > MOST_CHOICES_SHOWN:
            choices = [*choices[:MOST_CHOICES_SHOWN], "..."]
        hint = f"choose from {', '.join(choices)}."
    else:
        hint = "there are none."
    return InputError(f"unknown {what} {quoted(name)}; {hint}")
