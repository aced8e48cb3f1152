// Tables of normals and of scrambled Sobol points, as `kernels/random.py` makes them.

// Fill row i with the leading normals of sample `first + i`. A thread makes two.
KERNEL fill_normals(Normals normals, Table<double> out) {
    auto [row, position] = cell_of_thread((out.columns + 1) / 2);
    if (row >= out.rows) return;
    Complex pair = normal_pair(normals, row, Word(position), 1.0);
    out[row][2 * position] = pair.re;
    if (2 * position + 1 < out.columns) out[row][2 * position + 1] = pair.im;
}

constexpr int SOBOL_BITS = 18;      // a scrambling serves 2¹⁸ points
constexpr int LEVELS_PER_HASH = 6;  // the 63 nodes of a tree of this depth take a bit of a hash each

// Return output number `index` of SplitMix64 started at `key`.
INLINE Bits splitmix(Bits key, Bits index) {
    Bits z = key + index * 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return z ^ z >> 31;
}

// Return the number in (0, 1) that Owen's scrambling makes of one coordinate of a point.
INLINE double scramble(Bits digits, Bits key) {
    Bits path = digits | Bits(1) << SOBOL_BITS;  // its prefixes number the nodes of the binary tree
    for (int top = SOBOL_BITS; top > 0; top -= LEVELS_PER_HASH) {
        Bits flips = splitmix(key, path >> top);
        Bits node = 1;
        for (int level = top - 1; level >= top - LEVELS_PER_HASH; level--) {
            digits ^= (flips >> node & 1) << level;
            node = node << 1 | (path >> level & 1);
        }
    }
    Bits further_digits = splitmix(key, path) >> (12 + SOBOL_BITS);
    return (double(digits << (52 - SOBOL_BITS) | further_digits) + 0.5) * 0x1p-52;
}

// Fill row i with scrambled Sobol point `first + i`. `directions` is (bit, dimension).
KERNEL fill_uniforms(Normals keys, Index scramblings, Table<Bits> directions, Table<double> out) {
    auto [row, dimension] = cell_of_thread(out.columns);
    if (row >= out.rows) return;
    Bits index = (keys.first + row) / scramblings;
    Bits scrambling = (index >> SOBOL_BITS) * scramblings + (keys.first + row) % scramblings;
    Bits digits = 0;
    for (int bit = 0; bit < SOBOL_BITS; bit++) {
        if (index >> bit & 1) digits ^= directions[bit][dimension];
    }
    Bits key = philox(keys.seed, 0, Word(keys.stream), scrambling).first;
    out[row][dimension] = scramble(digits, splitmix(key, dimension + 1));
}
