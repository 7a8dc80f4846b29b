"""What the real toolchain and the real CuPy can tell without a device."""

import inspect
import io
import json
import os
import re
import subprocess
import sys
from importlib.resources import files

import cupy_stand_in
import pytest

pytestmark = pytest.mark.cuda_host
SOURCES = sorted(path.name for path in files("hofz.kernels.cuda").iterdir() if path.name.endswith(".cu"))


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
@pytest.mark.parametrize("source", SOURCES)
def test_nvrtc_compiles_every_kernel_without_spills(source, architecture):
    from cuda.core import Program, ProgramOptions

    code, log = files("hofz.kernels.cuda").joinpath(source).read_text(), io.StringIO()
    options = ProgramOptions(arch=f"sm_{architecture}", std="c++17", ftz=True, ptxas_options="-v", no_cache=True)
    assert Program(code, "c++", options).compile("cubin", logs=log).code
    report = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", log.getvalue())
    assert len(report) >= log.getvalue().count("Compiling entry function") > 0
    assert set(report) == {("0", "0", "0")}, log.getvalue()


def offered(module, path):
    """Each public name of the stand-in, with the keywords that it takes."""
    for name, value in vars(module).items():
        own = (
            name in ("default", "device", "deferred")
            or inspect.ismodule(value)
            or name in ("Buffer", "Program", "MemoryPool")
        )
        if (
            own
            or (name.startswith("_") and not (inspect.isclass(module) and hasattr(value, "keywords")))
            or (path, name) == ("cupy.cuda.Stream", "use")
        ):
            continue
        keywords = getattr(value, "keywords", None)
        if keywords is None and callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
            parameters = inspect.signature(value).parameters.values()
            keywords = [each.name for each in parameters if each.default is not each.empty]
        yield f"{path}.{name}", list(keywords or ()), value if isinstance(value, int) and name != "ptr" else None
        if inspect.isclass(value):
            yield from offered(value, f"{path}.{name}")


CHECK = """
import inspect, json, operator, re, sys, cupy, cupyx
from cupy.cuda import cufft
assert "stand_in" not in cupy.__file__
for path, keywords, constant in json.load(sys.stdin):
    root, _, rest = path.partition(".")
    if path == "cupy.cuda.Stream.ptr":
        rest = "cuda.Stream.null.ptr"
    real = operator.attrgetter(rest)(sys.modules[root])
    assert constant in (None, real) if isinstance(real, int) else constant is None, path
    if keywords:
        try:
            text = str(inspect.signature(real))
        except (TypeError, ValueError):
            text = ""
        text += (real.__doc__ or "").split("\\n")[0] + " ".join(re.findall(r"^ +(\\w+) \\(", real.__doc__ or "", re.M))
        assert all(re.search(rf"\\b{each}\\b", text) for each in keywords), (path, keywords, text)
assert cupy.cuda.runtime.CUDARuntimeError(2).status == cufft.CuFFTError(2).result == 2
assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
"""


def test_the_stand_in_offers_only_what_cupy_has(tmp_path):
    with cupy_stand_in.installed(tmp_path) as cupy:
        import cupyx
        from cupy.cuda import cufft

        names = [
            each
            for module in (cupy, cupyx, cupy.cuda, cupy.cuda.runtime, cupy.cuda.driver, cufft)
            for each in offered(module, module.__name__)
        ]
        names += offered(cupy.MemoryPool, "cupy.cuda.MemoryPool")
    assert len(names) > 80

    def check(listed):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.run(
            [sys.executable, "-c", CHECK], input=json.dumps(listed), text=True, capture_output=True, env=environment
        )

    assert (result := check(names)).returncode == 0, result.stderr
    assert check([("cupy.ndarray.get", ["pinned"], None)]).returncode != 0
