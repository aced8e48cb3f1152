// Enough of CUDA to run dfbm's kernels on the CPU. `simulator.py` puts this before a program.
//
// The blocks of a launch run one after another. Each thread of a block is a coroutine, which runs
// until it must wait for others. A thread that is missing a barrier so reads what is not yet
// written, and shared memory starts as NaN, so that this shows.

#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <functional>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__
#define __constant__

using std::isnan;
using std::min;
using std::sqrt;

struct Dimension {
    unsigned x;
};
static Dimension threadIdx, blockIdx, blockDim;

constexpr size_t SHARED_BYTES = 1 << 18;
alignas(64) unsigned char shared_memory[SHARED_BYTES];  // the linker gives it the kernels' names

namespace simulator {

constexpr size_t STACK_BYTES = 1 << 15;

struct Barrier {
    unsigned waiting = 0;
    unsigned passed = 0;
};

static ucontext_t scheduler;
static std::vector<ucontext_t> threads(1024);
static std::vector<char> stacks(1024 * STACK_BYTES);
static std::vector<Barrier> barriers;  // of each warp, and then of the block
static unsigned long long exchanged[1024];
static std::function<void()> body;
static std::vector<bool> has_ended;
static bool has_moved;  // some thread has passed a barrier or ended, in this round
static bool is_wrong;

static void wait(Barrier& barrier, unsigned count) {
    unsigned passed = barrier.passed;
    if (++barrier.waiting == count) {
        barrier = {0, passed + 1};
        has_moved = true;
    }
    while (barrier.passed == passed) swapcontext(&threads[threadIdx.x], &scheduler);
}

template <typename T>
T shuffle(T value, int source) {
    unsigned warp = threadIdx.x / 32;
    std::memcpy(&exchanged[threadIdx.x], &value, sizeof(T));
    wait(barriers[warp], 32);
    if (source >= 0 && source < 32) std::memcpy(&value, &exchanged[32 * warp + source], sizeof(T));
    wait(barriers[warp], 32);
    return value;
}

static void run_thread() {
    body();
    has_ended[threadIdx.x] = true;
    has_moved = true;
}

static void run_block_in_turns() {
    barriers.assign(33, {});
    has_ended.assign(blockDim.x, false);
    for (unsigned i = 0; i < blockDim.x; i++) {
        if (!threads[i].uc_link) getcontext(&threads[i]);
        threads[i].uc_stack = {&stacks[i * STACK_BYTES], 0, STACK_BYTES};
        threads[i].uc_link = &scheduler;
        makecontext(&threads[i], run_thread, 0);
    }
    while (!is_wrong && std::count(has_ended.begin(), has_ended.end(), false)) {
        has_moved = false;
        for (threadIdx.x = 0; threadIdx.x < blockDim.x; threadIdx.x++) {
            if (!has_ended[threadIdx.x]) swapcontext(&scheduler, &threads[threadIdx.x]);
        }
        is_wrong = !has_moved;
    }
}

template <typename... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

// Return 0; or 1 if the arguments have other sizes than the parameters, 2 if threads wait for ever,
// and 3 if they write past their shared memory.
template <typename... Parameters>
int launch(
    void (*kernel)(Parameters...), void** arguments, const long* sizes, const long* configuration
) {
    auto [count, blocks, block_threads, shared_bytes, in_turns] = *(long(*)[5])configuration;
    std::vector<long> expected = {sizeof(Parameters)...};
    if (expected != std::vector<long>(sizes, sizes + count)) return 1;
    body = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>{}); };
    blockDim.x = block_threads;
    is_wrong = false;
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
        unsigned char* end = shared_memory + shared_bytes;
        std::memset(shared_memory, 0xFF, shared_bytes + 1024);
        if (in_turns) {
            run_block_in_turns();
        } else {
            for (threadIdx.x = 0; threadIdx.x < blockDim.x; threadIdx.x++) body();
        }
        if (is_wrong) return 2;
        if (shared_bytes && std::count(end, end + 1024, 0xFF) != 1024) return 3;
    }
    return 0;
}

}  // namespace simulator

inline void __syncthreads() { simulator::wait(simulator::barriers[32], blockDim.x); }

template <typename T>
T __shfl_sync(unsigned, T value, int source) {
    return simulator::shuffle(value, source);
}

template <typename T>
T __shfl_up_sync(unsigned, T value, int distance) {
    return simulator::shuffle(value, int(threadIdx.x % 32) - distance);
}

template <typename T>
T __shfl_down_sync(unsigned, T value, int distance) {
    return simulator::shuffle(value, int(threadIdx.x % 32) + distance);
}

inline double __longlong_as_double(long long bits) {
    double value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

inline unsigned long long bits_of(double value) {
    unsigned long long bits;
    std::memcpy(&bits, &value, sizeof bits);
    return bits;
}

inline int __double2hiint(double value) { return bits_of(value) >> 32; }

inline int __double2loint(double value) { return bits_of(value); }

inline double __hiloint2double(int high, int low) {
    return __longlong_as_double((unsigned long long)unsigned(high) << 32 | unsigned(low));
}

inline unsigned __umulhi(unsigned a, unsigned b) { return (unsigned long long)a * b >> 32; }

inline void sincospi(double x, double* sine, double* cosine) {
    *sine = std::sin(M_PI * x);
    *cosine = std::cos(M_PI * x);
}
