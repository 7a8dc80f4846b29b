// A cascade of second-order sections, parallel along time.
//
// Each row is cut into chunks, a thread each. `cascade` first runs every chunk from rest (one read of the signal).
// `carry` turns those end states into true starting states. `cascade` then runs the plain recurrence from them (one
// read, one write). States are transposed direct form II, two a section, as in SciPy.

constexpr int THREADS = 64;     // in a block of `cascade`
constexpr int TILE = 32;        // samples of a chunk that pass through all sections together
constexpr int MAX_ORDER = 512;  // and so the most threads in a block of `carry`

__shared__ double tile[THREADS][TILE + 1];  // the spare column keeps a warp's rows in different banks
__shared__ long long chunk_start[THREADS];
__shared__ long long chunk_length[THREADS];

// states[row * chunks + chunk] holds the starting state, and receives the final one. y may be x.
template <typename T>
__device__ void cascade(const T* x, T* y, long long rows, long long n, long long chunk, const double* sos,
                        long long sections, double* states, long long reverse, long long write) {
    const int me = threadIdx.x;
    const long long chunks = (n + chunk - 1) / chunk, item = (long long)blockIdx.x * THREADS + me;
    const long long first = item % chunks * chunk, step = reverse ? -1 : 1;
    const long long length = item >= rows * chunks ? 0 : n - first < chunk ? n - first : chunk;
    chunk_start[me] = item / chunks * n + (reverse ? n - 1 - first : first);
    chunk_length[me] = length;
    __syncthreads();

    for (long long done = 0; done < chunk && done < n; done += TILE) {
        // A warp loads one chunk's samples at a time, so that its reads are adjacent.
        const long long at = done + me % TILE;
        for (int owner = me / TILE; owner < THREADS; owner += THREADS / TILE)
            tile[owner][me % TILE] = at < chunk_length[owner] ? x[chunk_start[owner] + step * at] : 0.0;
        __syncthreads();  // loaded

        if (done < length) {
            const int count = length - done < TILE ? (int)(length - done) : TILE;
            double samples[TILE];
#pragma unroll
            for (int i = 0; i < TILE; i++) samples[i] = tile[me][i];
#pragma unroll 1
            for (long long s = 0; s < sections; s++) {
                const double* c = sos + 6 * s;
                const double b0 = c[0], b1 = c[1], b2 = c[2], a1 = c[4], a2 = c[5];
                double* z = states + 2 * (item * sections + s);
                double z0 = z[0], z1 = z[1];
#pragma unroll
                for (int i = 0; i < TILE; i++) {
                    if (i < count) {
                        const double in = samples[i], out = b0 * in + z0;
                        z0 = b1 * in + z1 - a1 * out;
                        z1 = b2 * in - a2 * out;
                        samples[i] = out;
                    }
                }
                z[0] = z0;
                z[1] = z1;
            }
#pragma unroll
            for (int i = 0; i < TILE; i++) tile[me][i] = samples[i];
        }
        __syncthreads();  // filtered

        // Each thread stores the very cells that it loads next, so no barrier is needed in between.
        for (int owner = me / TILE; write && owner < THREADS; owner += THREADS / TILE)
            if (at < chunk_length[owner]) y[chunk_start[owner] + step * at] = (T)tile[owner][me % TILE];
    }
}

#define CASCADE(name, T)                                                                                           \
    extern "C" __global__ void __launch_bounds__(THREADS)                                                          \
        name(const T* x, T* y, long long rows, long long n, long long chunk, const double* sos, long long sections, \
             double* states, long long reverse, long long write) {                                                 \
        cascade(x, y, rows, n, chunk, sos, sections, states, reverse, write);                                      \
    }
CASCADE(cascade_float32, float)
CASCADE(cascade_float64, double)

__shared__ double state[MAX_ORDER];

// A block walks one group of chunks, a thread for each entry of the state: state = matrix * state + ends[chunk].
// running[block] holds the state before the group and receives the one after it; with `write`, ends[chunk] is
// replaced by the state before that chunk. The matrix is transposed and double-double, high parts first: for slow
// poles its large entries nearly cancel. The _rn intrinsics keep the compiler from fusing away the error terms.
extern "C" __global__ void __launch_bounds__(MAX_ORDER)
    carry(const double* matrix, long long order, double* ends, long long chunks, long long group, double* running,
          long long write) {
    const long long i = threadIdx.x, groups = (chunks + group - 1) / group, block = blockIdx.x;
    const long long first = block % groups * group, last = first + group < chunks ? first + group : chunks;
    double own = running[block * order + i];
    for (long long chunk = first; chunk < last; chunk++) {
        state[i] = own;
        __syncthreads();  // shared
        double* end = ends + (block / groups * chunks + chunk) * order + i;
        double high = *end, low = 0;
        if (write) *end = own;
        for (long long k = 0; k <= (i | 1); k++) {  // a section feeds only itself and later ones
            const double factor = matrix[k * order + i], product = __dmul_rn(factor, state[k]);
            const double sum = __dadd_rn(high, product), back = __dadd_rn(sum, -high);
            low += __dadd_rn(__dadd_rn(high, -__dadd_rn(sum, -back)), __dadd_rn(product, -back));
            low += fma(factor, state[k], -product) + matrix[(order + k) * order + i] * state[k];
            high = sum;
        }
        own = high + low;
        __syncthreads();  // read
    }
    running[block * order + i] = own;
}
