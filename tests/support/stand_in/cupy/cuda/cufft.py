import numpy as np

from cupy._device import device

CUFFT_R2C, CUFFT_C2R, CUFFT_C2C, CUFFT_D2Z, CUFFT_Z2D, CUFFT_Z2Z = 0x2A, 0x2C, 0x29, 0x6A, 0x6C, 0x69
CUFFT_FORWARD, CUFFT_INVERSE = -1, 1
_TYPES = {CUFFT_R2C: "fF", CUFFT_C2R: "Ff", CUFFT_C2C: "FF", CUFFT_D2Z: "dD", CUFFT_Z2D: "Dd", CUFFT_Z2Z: "DD"}


class CuFFTError(RuntimeError):
    def __init__(self, result):
        self.result = result


class Plan1d:
    """Unnormalised, as cuFFT is. A complex-to-real transform destroys its input, as there."""

    def __init__(self, nx, fft_type, batch):
        device.counts["plans"] += 1
        self._nx, self._types, self._batch = nx, _TYPES[fft_type], batch

    def fft(self, a, out, direction):
        from cupy import _inside

        a, out = _inside(a), _inside(out)
        assert a.dtype.char + out.dtype.char == self._types and a.flags.c_contiguous and out.flags.c_contiguous
        for each in (a, out):
            half = each.dtype.kind == "c" and not self._types.isupper()
            assert each.shape == (self._batch, self._nx // 2 + 1 if half else self._nx)
        with np.errstate(all="ignore"):
            if self._types.isupper():
                out[...] = np.fft.fft(a) if direction == CUFFT_FORWARD else np.fft.ifft(a, norm="forward")
            elif a.dtype.kind == "f":
                out[...] = np.fft.rfft(a)
            else:
                out[...], a[...] = np.fft.irfft(a, self._nx, norm="forward"), np.nan
