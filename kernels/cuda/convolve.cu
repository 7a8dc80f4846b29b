// Convolution: directly for short filters, polyphase for resampling, and the two ends of overlap-save.
// y[i] is the sum over j of taps[start + i*down - j*up] x[j], where row r of x is held at levels[2r] before its
// start and at levels[2r + 1] after its end.

constexpr int THREADS = 256;
constexpr int MAX_DIRECT_TAPS = 64;

__shared__ double shared[THREADS + MAX_DIRECT_TAPS];  // holds T

template <typename T>
struct Signal {
    const T* x;
    const T* levels;
    long long n;
    __device__ T at(long long row, long long j) const {
        return j < 0 ? levels[2 * row] : j >= n ? levels[2 * row + 1] : x[row * n + j];
    }
};

// A block makes THREADS outputs of one row.
template <typename T>
__device__ void direct(Signal<T> signal, T* y, long long start, long long count, const T* taps, long long size) {
    T* window = (T*)shared;
    const long long blocks = (count + THREADS - 1) / THREADS, row = blockIdx.x / blocks;
    const long long first = blockIdx.x % blocks * THREADS, me = threadIdx.x;
    for (long long i = me; i < THREADS + size - 1; i += THREADS) window[i] = signal.at(row, start + first - size + 1 + i);
    __syncthreads();  // the window is whole
    T sum = 0;
    for (int k = 0; k < size; k++) sum += taps[k] * window[me + size - 1 - k];
    if (first + me < count) y[row * count + first + me] = sum;
}

// `team` threads share an output, which keeps long branches parallel and their reads adjacent.
// bank[phase] holds `reach` taps, the oldest sample's first.
template <typename T>
__device__ void polyphase(Signal<T> signal, T* y, long long start, long long count, long long rows, const T* bank,
                          long long reach, long long up, long long down, long long team) {
    T* partial = (T*)shared;
    const long long me = threadIdx.x, output = ((long long)blockIdx.x * THREADS + me) / team;
    const bool wanted = output < rows * count;
    T sum = 0;
    if (wanted) {
        const long long position = start + output % count * down, oldest = position / up - reach + 1;
        const T* taps = bank + position % up * reach;
        for (long long k = me % team; k < reach; k += team) sum += taps[k] * signal.at(output / count, oldest + k);
    }
    partial[me] = sum;
    __syncthreads();  // the partial sums are whole
    if (wanted && me % team == 0) {
        for (long long k = 1; k < team; k++) sum += partial[me + k];
        y[output] = sum;
    }
}

// Overlap-save. Frame f of all rows' `total` frames yields `hop` outputs; a launch handles those from `first` on, a
// thread for each of their `size` samples. Frames beyond the total only fill up the plan's fixed batch.
template <typename T>
__device__ void frame(Signal<T> signal, T* frames, long long start, long long count, long long size, long long hop,
                      long long first, long long total) {
    const long long i = (long long)blockIdx.x * THREADS + threadIdx.x, f = first + i / size;
    const long long per_row = (count + hop - 1) / hop;
    frames[i] = f < total ? signal.at(f / per_row, start + (f % per_row + 1) * hop - size + i % size) : 0;
}

template <typename T>
__device__ void unframe(const T* frames, T* y, long long count, long long size, long long hop, long long first,
                        long long total) {
    const long long i = (long long)blockIdx.x * THREADS + threadIdx.x, f = first + i / size;
    const long long per_row = (count + hop - 1) / hop, kept = i % size - (size - hop), at = f % per_row * hop + kept;
    if (f < total && kept >= 0 && at < count) y[f / per_row * count + at] = frames[i];
}

#define SIGNAL(T) const T *x, const T *levels, long long n, T *out, long long start, long long count
#define KERNELS(suffix, T)                                                                                        \
    extern "C" __global__ void direct_##suffix(SIGNAL(T), const T* taps, long long size) {                        \
        direct(Signal<T>{x, levels, n}, out, start, count, taps, size);                                           \
    }                                                                                                             \
    extern "C" __global__ void polyphase_##suffix(SIGNAL(T), long long rows, const T* bank, long long reach,      \
                                                  long long up, long long down, long long team) {                 \
        polyphase(Signal<T>{x, levels, n}, out, start, count, rows, bank, reach, up, down, team);                 \
    }                                                                                                             \
    extern "C" __global__ void frame_##suffix(SIGNAL(T), long long size, long long hop, long long first,          \
                                              long long total) {                                                  \
        frame(Signal<T>{x, levels, n}, out, start, count, size, hop, first, total);                               \
    }                                                                                                             \
    extern "C" __global__ void unframe_##suffix(const T* frames, T* y, long long count, long long size,           \
                                                long long hop, long long first, long long total) {                \
        unframe(frames, y, count, size, hop, first, total);                                                       \
    }
KERNELS(float32, float)
KERNELS(float64, double)
