"""Default arguments that are told apart from the same value given by the caller."""


class _Default(int):
    """Equal to the plain number, but not identical with it."""


LAST_AXIS: int = _Default(-1)
