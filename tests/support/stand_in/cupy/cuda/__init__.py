from cupy._device import Event, Stream, default  # noqa: F401
from cupy.cuda import driver, runtime  # noqa: F401


def get_current_stream():
    return default
