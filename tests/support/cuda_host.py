"""Compiles the very text of a .cu file against shim.h, and runs its kernels in a child process."""

import hashlib
import os
import platform
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

SHIM = Path(__file__).with_name("shim.h")
FLAGS = {
    "plain": ["-O2"],
    "address": ["-O1", "-g", "-DSANITIZED", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
    "thread": ["-O1", "-g", "-DSANITIZED", "-fsanitize=thread"],
}


class KernelFault(Exception):
    """The kernel crashed, or a sanitizer stopped it."""


def build(code, mode, folder):
    program = Path(folder) / f"shim-{mode}-{hashlib.sha256((code + SHIM.read_text()).encode()).hexdigest()[:16]}"
    if not program.exists():
        expanded = subprocess.run(
            ["g++", "-E", "-xc++", "-"], input=code, text=True, capture_output=True, check=True
        ).stdout
        names = re.findall(r"__global__ void\s+(?:__launch_bounds__\(\w+\)\s+)?(\w+)\(", expanded)
        listing = ", ".join(f'describe("{name}", {name})' for name in names)
        source = f'#include "{SHIM}"\n{code}\nint main() {{ return serve({{{listing}}}); }}\n'
        options = ["-std=c++20", "-ffp-contract=off", "-fno-strict-aliasing", "-pthread", *FLAGS[mode]]
        subprocess.run(
            ["g++", *options, "-xc++", "-", "-o", f"{program}.{os.getpid()}"], input=source, text=True, check=True
        )
        os.replace(f"{program}.{os.getpid()}", program)
    return program


class Program:
    def __init__(self, code, mode, folder):
        # ThreadSanitizer cannot start under the wide address randomisation of newer kernels.
        command = ["setarch", platform.machine(), "-R"] * (mode != "plain") + [build(code, mode, folder)]
        self.errors, self.lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        environment = os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self.errors, env=environment
        )
        listed = [each.split() for each in self.process.stdout.readline().decode().split(";")[:-1]]
        self.signatures = {name: parameters for name, *parameters in listed}

    def close(self):
        self.process.kill()
        self.process.communicate()
        self.errors.close()

    def launch(self, name, grid, block, arguments):
        given = [f"{each.dtype.name}*" if isinstance(each, np.ndarray) else type(each).__name__ for each in arguments]
        if given != self.signatures[name]:
            raise TypeError(f"{name} takes {self.signatures[name]}, not {given}")
        arrays = {each.ctypes.data: each for each in arguments if isinstance(each, np.ndarray)}
        if not all(each.flags.c_contiguous for each in arrays.values()):
            raise TypeError(f"{name} was given an array that is not contiguous")
        if not (0 < grid < 2**31 and 0 < block <= 1024):
            raise ValueError(f"a grid of {grid} blocks of {block} threads")

        def numbers(*values):
            return np.array(values, np.int64).tobytes()

        message = [numbers(list(self.signatures).index(name), grid, block, len(arrays))]
        message += [numbers(each.nbytes) + each.tobytes() for each in arrays.values()] + [numbers(len(arguments))]
        for each in arguments:
            message.append(
                numbers(list(arrays).index(each.ctypes.data), 0) if isinstance(each, np.ndarray) else numbers(-1, each)
            )
        with self.lock:
            self.process.stdin.write(b"".join(message))
            self.process.stdin.flush()
            for each in arrays.values():
                if len(answer := self.process.stdout.read(each.nbytes)) < each.nbytes:
                    self.process.wait()
                    self.errors.seek(0)
                    raise KernelFault(self.errors.read().decode())
                each[...] = np.frombuffer(answer, each.dtype).reshape(each.shape)
