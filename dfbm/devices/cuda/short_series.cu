// A Fourier series from its normals to its path, without leaving the chip. A block makes one path.
//
// Macros: SIZE is m, the product of the list RADICES. A block has THREADS threads.
// The transform is Stockham's, in place in shared memory: in each pass all threads read their values
// into registers before any writes.

using Value = Complex<real>;

extern __shared__ Value shared_values[];

// A gap after every so many entries spreads strided writes over the banks of shared memory.
constexpr Word GAP_SPACING = 128 / sizeof(Value);

// Return an entry of the transform.
INLINE Value& entry(Word index) { return shared_values[index + index / GAP_SPACING]; }

// Return the entry `count` strides after another. Most strides need no arithmetic at run time.
template <int STRIDE>
INLINE Value& entry_after(Word index, int count) {
    if (STRIDE % GAP_SPACING) return entry(index + count * STRIDE);
    return (&entry(index))[count * (STRIDE + STRIDE / GAP_SPACING)];
}

// Return a value times e^(2πi·sixteenths/16), for fewer than 8 sixteenths.
INLINE Value rotated(Value value, int sixteenths) {
    constexpr double COSINES[] = {1, 0.92387953251128676, 0.70710678118654752, 0.38268343236508977};
    int rest = sixteenths % 4;
    if (rest) value = value * Value{real(COSINES[rest]), real(COSINES[4 - rest])};
    return sixteenths < 4 ? value : value.times_i();
}

// Replace each v_q by Σ v_r e^(2πiqr/RADIX). The radix is 3, or a power of two up to 16.
template <int RADIX>
INLINE void butterfly(Value (&v)[RADIX]) {
    if constexpr (RADIX == 3) {
        Value total = v[1] + v[2];
        Value middle = v[0] - total * real(0.5);
        Value turned = ((v[1] - v[2]) * real(0.86602540378443865)).times_i();
        v[0] = v[0] + total;
        v[1] = middle + turned;
        v[2] = middle - turned;
    } else if constexpr (RADIX > 1) {
        constexpr int HALF = RADIX / 2;
        Value even[HALF];
        Value odd[HALF];
#pragma unroll
        for (int r = 0; r < HALF; r++) {
            even[r] = v[2 * r];
            odd[r] = v[2 * r + 1];
        }
        butterfly(even);
        butterfly(odd);
#pragma unroll
        for (int q = 0; q < HALF; q++) {
            Value turned = rotated(odd[q], 16 / RADIX * q);
            v[q] = even[q] + turned;
            v[q + HALF] = even[q] - turned;
        }
    }
}

// Apply the remaining passes, after those whose radices have the product DONE.
template <int DONE, int RADIX, int... LATER>
INLINE void transform(const Value* __restrict__ twiddles) {
    constexpr int BUTTERFLIES = SIZE / RADIX;
    constexpr int TURNS = (BUTTERFLIES + THREADS - 1) / THREADS;
    // A path takes only the first half of the last pass's outputs, and one more.
    constexpr int OUTPUTS = sizeof...(LATER) ? RADIX : RADIX / 2 + 1;
    Value v[TURNS][RADIX];
#pragma unroll
    for (int turn = 0; turn < TURNS; turn++) {
        Word j = threadIdx.x + turn * THREADS;
        if (BUTTERFLIES % THREADS && j >= BUTTERFLIES) break;
#pragma unroll
        for (int r = 0; r < RADIX; r++) {
            v[turn][r] = entry_after<BUTTERFLIES>(j, r);
            if (DONE > 1 && r > 0) v[turn][r] = v[turn][r] * twiddles[(r - 1) * DONE + j % DONE];
        }
        butterfly(v[turn]);
    }
    __syncthreads();
#pragma unroll
    for (int turn = 0; turn < TURNS; turn++) {
        Word j = threadIdx.x + turn * THREADS;
        if (BUTTERFLIES % THREADS && j >= BUTTERFLIES) break;
#pragma unroll
        for (int q = 0; q < OUTPUTS; q++) {
            entry_after<DONE>(j / DONE * DONE * RADIX + j % DONE, q) = v[turn][q];
        }
    }
    __syncthreads();
    if constexpr (sizeof...(LATER) > 0) {
        transform<DONE * RADIX, LATER...>(twiddles + (RADIX - 1) * DONE);
    }
}

// Write B_1 … B_n to this block's row of `out`. `phases` has e^(πik/m) for k below m/2.
template <typename Terms>
INLINE void sum_series(
    Terms terms,
    Table<const real> amplitudes,
    const Value* __restrict__ phases,
    const Value* __restrict__ twiddles,
    Table<real> out
) {
    real& drift = entry(SIZE).re;
    const real* own_amplitudes = amplitudes_of(amplitudes, blockIdx.x);
    for (int k = threadIdx.x; k < SIZE / 2; k += THREADS) {
        SpectrumPair<real> pair = spectrum_pair(terms, own_amplitudes, SIZE, k, phases[k]);
        entry(k) = pair.low;
        entry(pair.mirror) = pair.high;
        if (k == 0) drift = pair.drift;
    }
    __syncthreads();
    transform<1, RADICES>(twiddles);

    real origin = entry(0).re;
    real slope = drift;
    real* path = out[blockIdx.x];
    const real* y = &entry((1 + threadIdx.x) / 2).re + (1 + threadIdx.x) % 2;
#pragma unroll 8
    for (int j = 1 + threadIdx.x; j <= int(out.columns); j += THREADS) {
        path[j - 1] = real(j) * slope + (*y - origin);
        y += THREADS + THREADS / GAP_SPACING;  // THREADS values are a whole number of spacings
    }
}

KERNEL __launch_bounds__(THREADS) sum_normals(
    Normals normals,
    Table<const real> amplitudes,
    const Value* phases,
    const Value* twiddles,
    Table<real> out
) {
    sum_series(NormalTerms<real>{normals, blockIdx.x}, amplitudes, phases, twiddles, out);
}

KERNEL __launch_bounds__(THREADS) sum_cosines(
    Table<const real> amplitudes, const Value* phases, const Value* twiddles, Table<real> out
) {
    sum_series(CosineTerms<real>{}, amplitudes, phases, twiddles, out);
}
