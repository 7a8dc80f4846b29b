import numpy as np
from cupy._device import device


def empty_pinned(shape, dtype=float):
    array = np.empty(shape, dtype)
    device.pinned[id(array)] = array
    return array
