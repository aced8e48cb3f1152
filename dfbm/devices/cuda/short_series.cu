// A Fourier series from its normals to its path, without leaving the chip. A block makes one path.
//
// Macros: SIZE is m, the product of the list RADICES. A block has THREADS threads.
// The transform is Stockham's, in place in shared memory: in each pass all threads read their values
// into registers before any writes.

extern __shared__ Complex shared_values[];

// A gap after every so many entries spreads strided writes over the banks of shared memory.
constexpr Word GAP_SPACING = 8;

// Return an entry of the transform.
INLINE Complex& entry(Word index) { return shared_values[index + index / GAP_SPACING]; }

// Return the entry `count` strides after another. Most strides need no arithmetic at run time.
template <int STRIDE>
INLINE Complex& entry_after(Word index, int count) {
    if (STRIDE % GAP_SPACING) return entry(index + count * STRIDE);
    return (&entry(index))[count * (STRIDE + STRIDE / GAP_SPACING)];
}

// Return a value times e^(2πi·eighths/8), for fewer than 4 eighths.
INLINE Complex rotated(Complex value, int eighths) {
    constexpr double ROOT_HALF = 0.70710678118654752;
    if (eighths % 2) value = (value + value.times_i()) * ROOT_HALF;
    return eighths < 2 ? value : value.times_i();
}

// Replace each v_q by Σ v_r e^(2πiqr/RADIX). The radix is 3, or a power of two up to 8.
template <int RADIX>
INLINE void butterfly(Complex (&v)[RADIX]) {
    if constexpr (RADIX == 3) {
        Complex total = v[1] + v[2];
        Complex middle = v[0] - total * 0.5;
        Complex turned = ((v[1] - v[2]) * 0.86602540378443865).times_i();
        v[0] = v[0] + total;
        v[1] = middle + turned;
        v[2] = middle - turned;
    } else if constexpr (RADIX > 1) {
        constexpr int HALF = RADIX / 2;
        Complex even[HALF];
        Complex odd[HALF];
#pragma unroll
        for (int r = 0; r < HALF; r++) {
            even[r] = v[2 * r];
            odd[r] = v[2 * r + 1];
        }
        butterfly(even);
        butterfly(odd);
#pragma unroll
        for (int q = 0; q < HALF; q++) {
            Complex turned = rotated(odd[q], 8 / RADIX * q);
            v[q] = even[q] + turned;
            v[q + HALF] = even[q] - turned;
        }
    }
}

// Apply the remaining passes, after those whose radices have the product DONE.
template <int DONE, int RADIX, int... LATER>
INLINE void transform(const Complex* __restrict__ twiddles) {
    constexpr int BUTTERFLIES = SIZE / RADIX;
    constexpr int TURNS = (BUTTERFLIES + THREADS - 1) / THREADS;
    // A path takes only the first half of the last pass's outputs, and one more.
    constexpr int OUTPUTS = sizeof...(LATER) ? RADIX : RADIX / 2 + 1;
    Complex v[TURNS][RADIX];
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
    Table<const double> amplitudes,
    const Complex* __restrict__ phases,
    const Complex* __restrict__ twiddles,
    Table<real> out
) {
    double& drift = entry(SIZE).re;
    const double* own_amplitudes = amplitudes_of(amplitudes, blockIdx.x);
    for (int k = threadIdx.x; k < SIZE / 2; k += THREADS) {
        SpectrumPair pair = spectrum_pair(terms, own_amplitudes, SIZE, k, phases[k]);
        entry(k) = pair.low;
        entry(pair.mirror) = pair.high;
        if (k == 0) drift = pair.drift;
    }
    __syncthreads();
    transform<1, RADICES>(twiddles);

    double origin = entry(0).re;
    double slope = drift;
    real* path = out[blockIdx.x];
    // Entry j/2 holds y_j: as its real part for an even j, and else as its imaginary part.
    const double* y = &entry((1 + threadIdx.x) / 2).re + (1 + threadIdx.x) % 2;
#pragma unroll 8
    for (int j = 1 + threadIdx.x; j <= int(out.columns); j += THREADS) {
        path[j - 1] = real(j * slope + (*y - origin));
        y += THREADS + THREADS / GAP_SPACING;  // THREADS values are a whole number of spacings
    }
}

KERNEL __launch_bounds__(THREADS) sum_normals(
    Normals normals,
    Table<const double> amplitudes,
    const Complex* phases,
    const Complex* twiddles,
    Table<real> out
) {
    sum_series(NormalTerms{normals, blockIdx.x}, amplitudes, phases, twiddles, out);
}

KERNEL __launch_bounds__(THREADS) sum_cosines(
    Table<const double> amplitudes, const Complex* phases, const Complex* twiddles, Table<real> out
) {
    sum_series(CosineTerms{}, amplitudes, phases, twiddles, out);
}
