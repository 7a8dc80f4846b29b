"""The simulated device: its memory, its faults, and the order of work on its streams.

Work on the default stream runs at once. Copies on other streams are put off until someone waits for them, and every
use of a buffer must be ordered after the earlier uses on other streams, or it raises `Race`.
"""

import os
import threading
import weakref
from collections import Counter
from pathlib import Path


class Race(Exception):
    """Two streams use a buffer with no wait in between."""


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"cudaError{status}: injected")
        self.status = status


class Device:
    def __init__(self):
        self.build_folder, self.mode, self.edit = os.environ.get("STAND_IN_BUILD"), "plain", lambda code: code
        if os.environ.get("STAND_IN_FAULT") == "wrong":
            self.edit = lambda code: code.replace("- a2 * out", "+ a2 * out")
        self.free, self.largest_allocation = 1 << 30, 1 << 30
        self.programs, self.counts, self.lock = [], Counter(), threading.RLock()
        self.known_done = Counter()  # of each stream, how much the host has waited for
        self.pinned = weakref.WeakValueDictionary()

    def close(self):
        for program in self.programs:
            program.close()

    def check_health(self):
        """A test arms a fatal fault by creating a file; the process that removes it stays broken."""
        trigger = Path(os.environ.get("STAND_IN_FAULT", "absent"))
        if trigger.is_absolute() and trigger.exists():
            trigger.unlink()
            self.counts["fatal"] = 1
        if self.counts["fatal"]:
            raise CUDARuntimeError(700)


device = Device()


class Buffer:
    def __init__(self, size):
        if size > device.largest_allocation:
            device.counts["out of memory"] += 1
            raise OutOfMemoryError(f"Out of memory allocating {size} bytes")
        self.uses = {}
        default.use(self)  # the pool may hand out memory that work queued on this stream still uses


class Event:
    def __init__(self, clock):
        self._clock = clock

    def synchronize(self):
        with device.lock:
            for stream, tick in self._clock.items():
                while stream.deferred and stream.deferred[0][0] <= tick:
                    stream.deferred.pop(0)[1]()
            device.known_done |= self._clock


class Stream:
    ptr = 0

    def __init__(self, null=False, non_blocking=False):
        assert null or non_blocking, "a blocking stream would not overlap with the default one"
        self.clock, self.deferred = Counter(), []

    def use(self, buffer, work=None):
        with device.lock:
            for other, tick in buffer.uses.items():
                if other is not self and tick > max(self.clock[other], device.known_done[other]):
                    raise Race("a buffer is used on two streams with no wait in between")
            self.clock[self] += 1
            buffer.uses[self] = self.clock[self]
            if work:
                self.deferred.append((self.clock[self], work))

    def record(self):
        return Event(self.clock.copy())

    def wait_event(self, event):
        self.clock |= event._clock

    def synchronize(self):
        self.record().synchronize()


default = Stream(null=True)
