// The types and helpers that every kernel uses. `program.py` puts this before each file.

using real = REAL;  // in which paths are stored. All arithmetic is in double, as on the CPU
using Index = long long;
using Word = unsigned int;
using Bits = unsigned long long;

#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__

constexpr int WARP = 32;
constexpr Word ALL_LANES = 0xFFFFFFFF;

// An array with two axes, whose rows are contiguous and `stride` entries apart.
template <typename T>
struct Table {
    T* data;
    Index stride;
    Index rows;
    Index columns;

    INLINE T* operator[](Index row) const { return data + row * stride; }
};

struct Cell {
    Index row;
    Index column;
};

INLINE Index thread_number() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }

INLINE int lane() { return threadIdx.x % WARP; }

// Return the cell of this thread, in a table of so many columns. Its row may be past the last.
INLINE Cell cell_of_thread(Index columns) {
    return {thread_number() / columns, thread_number() % columns};
}

// Return the cell of this thread's warp, in a table of so many columns.
INLINE Cell cell_of_warp(Index columns) {
    Index warp = thread_number() / WARP;
    return {warp / columns, warp % columns};
}

struct alignas(16) Complex {
    double re;
    double im;

    INLINE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
    INLINE Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
    INLINE Complex operator*(double factor) const { return {re * factor, im * factor}; }
    INLINE Complex operator*(Complex b) const {
        return {re * b.re - im * b.im, re * b.im + im * b.re};
    }
    INLINE Complex conjugate() const { return {re, -im}; }
    INLINE Complex times_i() const { return {-im, re}; }
};
