"""The release number, in the lowest layer so that every other can name it."""

VERSION = "0.1.0"
