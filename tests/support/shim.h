// Lets g++ run a .cu file. The program answers launches on standard input: see cuda_host.py.
// With SANITIZED, a block's threads are real threads. Otherwise they are fibers, and shared memory starts as NaN.
#include <ucontext.h>

#include <barrier>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <string>
#include <thread>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(threads)
struct Index { unsigned x; };
static thread_local Index threadIdx, blockIdx;
static Index blockDim;
inline double __dmul_rn(double a, double b) { return a * b; }
inline double __dadd_rn(double a, double b) { return a + b; }
inline double sinpi(double t) { return (double)sinl(3.14159265358979323846264338327950288L * t); }

#ifdef SANITIZED
#define __shared__ static
static std::barrier<>* barrier;
inline void __syncthreads() { barrier->arrive_and_wait(); }

static void run(unsigned grid, const std::function<void()>& kernel) {
    std::barrier<> block(blockDim.x);
    barrier = &block;
    std::vector<std::jthread> threads;
    for (unsigned t = 0; t < blockDim.x; t++)
        threads.emplace_back([&, t] {
            threadIdx.x = t;
            for (blockIdx.x = 0; blockIdx.x < grid; blockIdx.x++) {
                kernel();
                __syncthreads();
            }
        });
}
#else
#define __shared__ static __attribute__((section("block_memory")))
__shared__ __attribute__((used)) double never_empty;
extern "C" char __start_block_memory[], __stop_block_memory[];
static ucontext_t scheduler, fibers[1024];
static char stacks[1024][1 << 14];
static const std::function<void()>* running;
static unsigned waiting, finished;
inline void __syncthreads() {
    waiting++;
    swapcontext(&fibers[threadIdx.x], &scheduler);
}

static void run(unsigned grid, const std::function<void()>& kernel) {
    running = &kernel;
    for (unsigned t = 0; t < blockDim.x; t++) getcontext(&fibers[t]);
    for (blockIdx.x = 0; blockIdx.x < grid; blockIdx.x++) {
        memset(__start_block_memory, 0xff, __stop_block_memory - __start_block_memory);
        for (unsigned t = 0; t < blockDim.x; t++) {
            fibers[t].uc_stack = {.ss_sp = stacks[t], .ss_flags = 0, .ss_size = sizeof stacks[t]};
            fibers[t].uc_link = &scheduler;
            makecontext(&fibers[t], [] { (*running)(), finished++; }, 0);
        }
        for (finished = 0; !finished;) {
            waiting = 0;
            for (threadIdx.x = 0; threadIdx.x < blockDim.x; threadIdx.x++) swapcontext(&scheduler, &fibers[threadIdx.x]);
            if (waiting && finished) fputs("some threads passed a barrier by\n", stderr), abort();
        }
    }
}
#endif

template <typename T>
std::string type_name() {
    using Element = std::remove_cv_t<std::remove_pointer_t<T>>;
    std::string name = std::is_class_v<Element> ? "complex" : std::is_floating_point_v<Element> ? "float" : "int";
    return name + std::to_string(8 * sizeof(Element)) + (std::is_pointer_v<T> ? "*" : "");
}

struct Kernel {
    std::string signature;
    std::function<void(long long*)> call;
};

template <typename... Parameters>
Kernel describe(const char* name, void (*function)(Parameters...)) {
    return {(name + ... + (" " + type_name<Parameters>())), [=](long long* values) {
                [&]<size_t... i>(std::index_sequence<i...>) {
                    function((Parameters)values[i]...);
                }(std::index_sequence_for<Parameters...>());
            }};
}

static long long number() {
    long long value;
    if (fread(&value, 8, 1, stdin) != 1) exit(0);
    return value;
}

// A launch is: kernel, grid, block; the buffers, each as size and bytes; the arguments, each as buffer (or -1) and value.
static int serve(std::vector<Kernel> kernels) {
    for (auto& kernel : kernels) printf("%s;", kernel.signature.c_str());
    for (puts(""); fflush(stdout), true;) {
        const Kernel& kernel = kernels.at(number());
        const unsigned grid = number();
        blockDim.x = number();
        std::vector<std::vector<char>> buffers(number());  // exactly as long as the arrays, for ASan
        for (auto& buffer : buffers) {
            buffer = std::vector<char>(number());
            if (fread(buffer.data(), 1, buffer.size(), stdin) != buffer.size()) return 1;
        }
        std::vector<long long> values(number());
        for (auto& value : values) {
            const long long buffer = number();
            value = number() + (buffer < 0 ? 0 : (long long)buffers.at(buffer).data());
        }
        run(grid, [&] { kernel.call(values.data()); });
        for (auto& buffer : buffers) fwrite(buffer.data(), 1, buffer.size(), stdout);
    }
}
