"""What a block may cost on a device: launches, waits, allocations, cuFFT plans and bytes on the bus."""

import gc
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import islice, repeat

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import hofz
from hofz.filters.running.chain import Chain
from hofz.filters.running.spool import SpoolStorage
from hofz.kernels import get_backend

pytestmark = [pytest.mark.cuda_host, pytest.mark.filterwarnings("ignore::hofz.HofzWarning")]

FS = 30_000
CHANNELS = 8
LENGTH = 1 << 13  # of a block
SMALL_BYTES = 1024  # that a block may send beside its samples, and get back

LOWPASS = {"op": "lowpass", "cutoff_hz": 6000}
FIR = LOWPASS | {"method": "window", "num_taps": 201}
ZERO = {"phase": "zero"}
# Each sort of stage, and the most launches that one more of it may add to a steady block.
STAGES = {
    "sections": (LOWPASS | {"edges": "settle"}, 5),
    "zero-phase sections": (LOWPASS | ZERO, 16),
    "short FIR": (FIR | {"num_taps": 31}, 8),
    "FIR": (FIR, 12),
    "zero-phase FIR": (FIR | ZERO, 30),
    "centred FIR": (FIR | {"phase": "centered"}, 12),
    "fitted ends": ({"op": "savgol", "window": 21, "degree": 2}, 8),
    "moving mean": ({"op": "moving_mean", "window": 100}, 6),
    "integral": ({"op": "integrate"}, 5),
    "instant": ({"op": "gain", "factor": 0.5}, 6),
    "mixing": ({"op": "reference", "to": "mean"}, 8),
    "window": ({"op": "median", "window": 5}, 6),
    "stretch": ({"op": "taper", "seconds": 0.01}, 20),
}
GAP_STAGES = ["sections", "zero-phase sections", "zero-phase FIR", "centred FIR", "integral", "window", "stretch"]


@dataclass(frozen=True)
class Cost:
    launches: float
    waits: float
    allocations: float
    plans: float
    bytes_up: float
    bytes_down: float
    pageable_bytes: float


def launches(log):
    return len(log.launches) + len(log.transforms)


def totals(log):
    pageable = sum(copy.bytes for copy in log.copies if "pageable" in (copy.source, copy.target))
    counts = launches(log), len(log.waits), len(log.allocations), len(log.plans)
    return np.array([*counts, log.bytes_to_device, log.bytes_to_host, pageable])


@pytest.fixture
def cuda(gpu, monkeypatch):
    backend = get_backend("cuda")
    monkeypatch.setattr(type(backend), "block_samples", lambda _: CHANNELS * LENGTH)
    yield backend
    backend.release_memory()  # tables that were sent while the device ran dry hold nothing


def empty_pools(cuda):
    """So that nothing which earlier streams left is used, or given back, while this one is counted."""
    gc.collect()
    cuda.release_memory()


def pool_for_each_size():
    """CuPy's one pool splits free memory for smaller arrays, and picks among equal pieces by their objects' addresses.

    So the block at which it last grows differs from run to run. These grow only when a stream needs more.
    """
    import cupy

    pools = defaultdict(cupy.cuda.MemoryPool)
    return cupy.cuda.using_allocator(lambda size: pools[size].malloc(size))


def stream_cost(gpu, cuda, steps, gaps="split", first=4, blocks=3):
    """Of a block in the middle of a stream, with kernels and copies left out; and the widths of those blocks."""
    empty_pools(cuda)
    gpu.dry = True
    with pool_for_each_size():
        chain = Chain(hofz.design(steps, FS), cuda, CHANNELS, np.float32, gaps)
        outputs = chain.stream(repeat(np.zeros((CHANNELS, chain.block_length), np.float32)))
        assert sum(1 for _ in islice(outputs, first)) == first
        with gpu.recording() as log:
            widths = {y.shape[1] for y in islice(outputs, blocks)}
    return Cost(*totals(log) / blocks), widths


def job_cost(gpu, cuda, run, short=8, long=24):
    """The difference between `run(blocks)` of two lengths, over their difference in blocks."""
    gpu.dry = True
    found = []
    for blocks in (short, long):
        empty_pools(cuda)
        with gpu.recording() as log:
            run(blocks)
        found.append(totals(log))
    return Cost(*(found[1] - found[0]) / (long - short))


def assert_steady(cost):
    assert (cost.waits, cost.allocations, cost.plans, cost.pageable_bytes) == (1, 0, 0, 0), cost


@pytest.mark.parametrize("sort", STAGES)
def test_launches_grow_linearly_with_the_steps_and_a_block_has_one_wait(gpu, cuda, sort):
    step, most = STAGES[sort]
    costs = {count: stream_cost(gpu, cuda, [step] * count)[0] for count in (1, 4, 8)}
    for count, cost in costs.items():
        assert_steady(cost)
        assert cost.launches <= 2 + count * most
        assert 0 <= cost.bytes_up - 4 * CHANNELS * LENGTH <= SMALL_BYTES
        assert 0 <= cost.bytes_down - 4 * CHANNELS * LENGTH <= SMALL_BYTES
    assert costs[8].launches <= 2 * costs[4].launches + 2


@pytest.mark.parametrize(
    ("steps", "gaps"),
    [
        ([FIR | ZERO, FIR | ZERO | {"num_taps": 901}], "split"),
        ([LOWPASS | ZERO, {"op": "resample", "up": 2, "down": 7}, FIR | ZERO | {"cutoff_hz": 900}], "split"),
        ([{"op": "resample", "up": 3, "down": 1}, LOWPASS | ZERO], "split"),
        ([{"op": "highpass", "cutoff_hz": 20, **ZERO}, LOWPASS | ZERO], "split"),  # it looks several blocks ahead
        ([LOWPASS | ZERO], "interpolate"),
        ([LOWPASS | ZERO], "error"),
    ],
    ids=["two FIRs", "down", "up", "long overlap", "interpolate", "error"],
)
def test_steady_blocks_have_steady_shapes(gpu, cuda, steps, gaps):
    cost, widths = stream_cost(gpu, cuda, steps, gaps, first=16, blocks=12)
    assert_steady(cost)
    assert len(widths) == 1


@pytest.mark.parametrize("sort", ["window", "zero-phase FIR"])
def test_cupys_own_pool_stops_growing_too(gpu, cuda, sort):
    gpu.dry = True
    chain = Chain(hofz.design([STAGES[sort][0]] * 4, FS), cuda, CHANNELS, np.float32)
    outputs = chain.stream(repeat(np.zeros((CHANNELS, chain.block_length), np.float32)))
    assert sum(1 for _ in islice(outputs, 8)) == 8
    with gpu.recording() as log:
        assert sum(1 for _ in islice(outputs, 60)) == 60
    assert len(log.allocations) <= 10


def launches_by_block(gpu, cuda, step, x, length):
    chain = Chain(hofz.design([step], FS), cuda, len(x), x.dtype, block_samples=len(x) * length)
    counts, outputs = [], []
    for block in np.split(x, x.shape[1] // length, axis=1):
        on_device = cuda.rows(block, x.dtype)
        with gpu.recording() as log:
            outputs += chain.feed(on_device)
        counts.append(launches(log))
    return counts, np.hstack([cuda.to_host(y) for y in [*outputs, *chain.flush()]])


@pytest.mark.parametrize("sort", GAP_STAGES)
def test_a_gap_in_each_of_384_channels_costs_a_bounded_number_of_launches_and_nothing_later(gpu, cuda, rng, sort):
    step, _ = STAGES[sort]
    step = step | {"num_taps": 9} if "num_taps" in step else step
    step = step | {"seconds": 0.001} if "seconds" in step else step
    length = 256
    x = rng.standard_normal((384, 8 * length))
    x[np.arange(384), 3 * length + rng.integers(0, length, 384)] = np.nan
    x[rng.integers(0, 384, 500), 3 * length + rng.integers(0, length, 500)] = np.nan
    counts, y = launches_by_block(gpu, cuda, step, x, length)
    assert max(counts) <= 400
    assert counts[-1] == counts[2]
    assert_allclose(y, hofz.filter(x, [step], FS, backend="numpy"), atol=1e-11)


@pytest.fixture
def spilled(monkeypatch):
    """The size of each block that is written to disk."""
    sizes = []
    write = SpoolStorage.write
    monkeypatch.setattr(SpoolStorage, "write", lambda store, block: sizes.append(block.nbytes) or write(store, block))
    return sizes


def test_a_long_look_ahead_stays_in_the_devices_memory(gpu, cuda, spilled):
    gpu.dry = True
    chain = Chain(hofz.design([{"op": "highpass", "cutoff_hz": 1, **ZERO}], FS), cuda, 32, float, block_samples=1 << 21)
    block = cuda.xp.empty((32, chain.block_length))  # 16 MiB
    with gpu.recording() as log:
        widths = [y.shape[1] for y in chain.run([block] * 60)]
    assert not spilled and set(widths) == {chain.block_length}
    assert gpu.peak_bytes > 200 << 20  # more than the host would hold
    assert launches(log) <= 60 * 18


@pytest.mark.parametrize("name", ["cuda", "numpy"])
def test_where_there_is_no_room_each_block_is_spilled_once(gpu, spilled, monkeypatch, rng, name):
    monkeypatch.setattr("hofz.filters.running.spool.MEMORY_BYTES", 0)
    monkeypatch.setattr("hofz.filters.running.spool.DEVICE_SHARE", 0)
    steps = [{"op": "highpass", "cutoff_hz": 300, **ZERO}]
    x = rng.standard_normal((2, 12_000))
    y = np.hstack(list(Chain(hofz.design(steps, FS), get_backend(name), 2, float).stream(np.split(x, 30, axis=1))))
    assert sum(spilled) == x.nbytes
    assert_allclose(y, hofz.filter(x, steps, FS, backend="numpy"), atol=1e-12)


def test_a_block_whose_checks_fail_is_run_again_from_the_same_state(gpu, cuda, rng):
    steps = [LOWPASS, FIR | ZERO, {"op": "median", "window": 3}, {"op": "resample", "up": 1, "down": 2}]
    x = rng.standard_normal((2, 24_000))
    x[0, 7000] = np.inf
    x[1, 15_000] = 1e12  # the FFT's rounding would spoil its neighbours
    y = np.hstack(list(Chain(hofz.design(steps, FS), cuda, 2, float).stream(np.split(x, 12, axis=1))))
    assert_allclose(y, hofz.filter(x, steps, FS, backend="numpy"), rtol=1e-7, atol=1e-8)


SUBTYPES = {"int16": ("PCM_16", 2), "int24": ("PCM_24", 3), "float32": ("FLOAT", 4)}


def sound(tmp_path, stored, samples):
    path = tmp_path / f"{stored}-{len(samples)}.wav"
    if not path.exists():
        soundfile.write(path, samples, FS, SUBTYPES[stored][0])
    return path


def job(cli, command, source, target, *flags, backend="cuda"):
    target.unlink(missing_ok=True)
    return cli(command, source, "-o", target, *flags, "--backend", backend)


@pytest.mark.parametrize("stored", SUBTYPES)
def test_a_file_crosses_the_bus_as_it_is_stored_with_no_copy_on_the_host(gpu, cuda, cli, monkeypatch, tmp_path, stored):
    from hofz.kernels.cuda import transfers

    staged = []
    stage = transfers._staged
    monkeypatch.setattr(transfers, "_staged", lambda block: staged.append(stage(block) is not block) or stage(block))

    def run(blocks):
        source = sound(tmp_path, stored, np.zeros((blocks * LENGTH, CHANNELS)))
        job(cli, "filter", source, tmp_path / "out.wav", "--bandpass", 300, 6000, "--zero-phase", "--dtype", stored)

    cost = job_cost(gpu, cuda, run, long=56)
    block_bytes = SUBTYPES[stored][1] * CHANNELS * LENGTH
    assert staged and not any(staged)
    assert 0 <= cost.bytes_up - block_bytes <= SMALL_BYTES and 0 <= cost.bytes_down - block_bytes <= SMALL_BYTES
    assert (cost.waits, cost.plans, cost.pageable_bytes) == (1, 0, 0) and cost.launches <= 18
    assert abs(cost.allocations) < 0.15  # how far the threads get ahead of each other decides a few buffers


def test_the_peak_of_a_calibrated_signal_comes_down_as_one_number(gpu, cuda, cli, tmp_path):
    def run(flags, blocks):
        source = sound(tmp_path, "int16", np.zeros((blocks * LENGTH, CHANNELS)))
        job(cli, "filter", source, tmp_path / "out.wav", *flags, "--dtype", "int16")

    plain, calibrated = (job_cost(gpu, cuda, partial(run, flags)) for flags in (["--lowpass", 300], ["--gain", 2]))
    assert calibrated.bytes_down - plain.bytes_down == 8 and calibrated.waits == 1


@pytest.mark.parametrize("steps", [[], ["--highpass", 100, "--zero-phase"]], ids=["as it is", "filtered"])
@pytest.mark.parametrize("measure", [["--levels"], ["--psd"], ["--bands", 1]], ids=lambda flags: flags[0])
def test_a_measure_stays_on_the_device_until_its_small_result(gpu, cuda, cli, tmp_path, measure, steps):
    def run(blocks):
        source = sound(tmp_path, "int16", np.zeros((blocks * LENGTH, CHANNELS)))
        job(cli, "measure", source, tmp_path / "out.csv", *measure, *steps)

    cost = job_cost(gpu, cuda, run, short=16, long=32)
    assert cost.waits <= 1 and cost.plans == 0, cost
    assert cost.allocations < (1 if "--bands" in measure else 0.3), cost  # the lower octaves start one by one
    assert cost.bytes_down <= SMALL_BYTES + 8 * CHANNELS * 257  # the bins of a spectrum
    assert cost.bytes_up <= 1.2 * 2 * CHANNELS * LENGTH


@pytest.mark.parametrize("stored", SUBTYPES)
def test_a_file_comes_out_as_on_the_host_with_the_same_warnings(cli, cuda, tmp_path, rng, stored):
    source = sound(tmp_path, stored, 0.5 + 0.001 * rng.standard_normal((3 * LENGTH + 77, CHANNELS)))
    flags = "--highpass", 50, "--gain", 3, "--dtype", stored
    notes = [
        job(cli, "filter", source, tmp_path / f"{name}.wav", *flags, backend=name).err for name in ("cuda", "numpy")
    ]
    assert notes[0] == notes[1] and "start-up transient" in notes[0]
    assert ("clipped" in notes[0]) == (stored != "float32")
    got, want = (soundfile.read(tmp_path / f"{name}.wav")[0] for name in ("cuda", "numpy"))
    assert_allclose(got, want, atol=2.0 ** (1 - 8 * min(SUBTYPES[stored][1], 3)))


def test_missing_time_is_filled_in_on_the_device(cli, cuda, tmp_path, rng):
    times = np.delete(np.arange(900), [5, *range(300, 420)]) / 100
    np.savetxt(tmp_path / "in.csv", np.c_[times, rng.standard_normal((len(times), 2))], "%.2f", ",", header="time,a,b")
    for name in ("cuda", "numpy"):
        job(cli, "filter", tmp_path / "in.csv", tmp_path / f"{name}.npy", "--lowpass", 9, backend=name)
    got, want = (np.load(tmp_path / f"{name}.npy") for name in ("cuda", "numpy"))
    assert np.isnan(want).sum() == 2 * 121
    assert_array_equal(np.isnan(got), np.isnan(want))
    assert_allclose(got, want, atol=1e-12)


@pytest.mark.parametrize("dtype", ["i2", "f4", "f8", "c16"])
def test_a_dozen_of_the_largest_blocks_fit_the_pinned_ring(gpu, dtype):
    chain = Chain(hofz.design([LOWPASS], FS), get_backend("cuda"), CHANNELS, dtype)
    assert 16 << 20 <= CHANNELS * chain.block_length * np.dtype(dtype).itemsize <= (512 << 20) / 12


def series(folder, parts):
    folder.mkdir()
    for number, (samples, subtype) in enumerate(parts):
        soundfile.write(folder / f"{number}.wav", samples, FS, subtype)
    return folder


def test_a_continuous_batch_crosses_the_bus_as_it_is_stored(gpu, cuda, cli, tmp_path):
    def run(blocks):
        folder = series(tmp_path / f"in{blocks}", [(np.zeros((blocks // 2 * LENGTH, CHANNELS)), "PCM_16")] * 2)
        flags = "--continuous", "--bandpass", 300, 6000, "--zero-phase", "--dtype", "int16", "--jobs", 1
        cli("filter", folder, "-o", tmp_path / f"out{blocks}", *flags, "--backend", "cuda")

    cost = job_cost(gpu, cuda, run)
    block_bytes = 2 * CHANNELS * LENGTH
    assert 0 <= cost.bytes_up - block_bytes <= SMALL_BYTES and 0 <= cost.bytes_down - block_bytes <= SMALL_BYTES
    assert (cost.waits, cost.plans, cost.pageable_bytes) == (1, 0, 0)


@pytest.mark.parametrize("stored", ["int16", "float32"])
def test_files_of_a_series_that_are_stored_differently_come_out_as_one_record(cli, cuda, tmp_path, rng, stored):
    lengths = {"PCM_24": LENGTH + 5, "PCM_16": 3, "FLOAT": 700, "PCM_U8": 2 * LENGTH}
    parts = [(rng.uniform(-0.5, 0.5, (length, CHANNELS)), subtype) for subtype, length in lengths.items()]
    folder = series(tmp_path / "in", parts)
    flags = "--continuous", "--lowpass", 6000, "--zero-phase", "--dtype", stored, "--jobs", 1
    cli("filter", folder, "-o", tmp_path / "out", *flags, "--backend", "cuda")
    given, got = ([soundfile.read(each / f"{n}.wav")[0] for n in range(4)] for each in (folder, tmp_path / "out"))
    assert list(map(len, got)) == list(lengths.values())
    want = hofz.filter(np.vstack(given), [LOWPASS | ZERO], FS, axis=0, backend="numpy")
    assert_allclose(np.vstack(got), want, rtol=0, atol=2e-5 if stored == "int16" else 1e-6)
