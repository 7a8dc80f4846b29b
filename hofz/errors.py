"""The exceptions of every layer. Their messages are meant for users."""


class HofzError(Exception):
    """Root of every error that hofz raises on purpose."""


class SpecError(HofzError, ValueError):
    """The request cannot be carried out as it stands: a bad step, option or array."""


class FormatError(HofzError, ValueError):
    """A file is damaged or ambiguous, or cannot hold the result."""


class StorageError(HofzError, OSError):
    """A file or bucket cannot be reached, read or written."""


class AccessError(HofzError, PermissionError):
    """A path, bucket or host lies outside what the service may touch."""


class BackendError(HofzError, RuntimeError):
    """The back end that was asked for cannot run here."""


class DeviceLostError(BackendError):
    """CUDA failed in a way that only a new process recovers from."""


class HofzWarning(UserWarning):
    """The result is as specified, but something about it may surprise."""
