"""Cutting a range of places into parts that are taken one at a time."""


def cut_up(whole: slice | int, length: int) -> list[slice]:
    """Consecutive slices of this length, but for the last. A number stands for the places from 0 up to it."""
    start, stop = (whole.start, whole.stop) if isinstance(whole, slice) else (0, whole)
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]
