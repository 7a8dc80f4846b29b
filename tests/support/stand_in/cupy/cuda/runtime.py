from cupy._device import CUDARuntimeError, device  # noqa: F401


def getDeviceCount():
    return 1


def getDevice():
    return 0


def driverGetVersion():
    return 13000


def getDeviceProperties(index):
    return {"name": b"Stand-in", "major": 7, "minor": 5, "totalGlobalMem": 1 << 30}


def memGetInfo():
    return device.free, 1 << 30
