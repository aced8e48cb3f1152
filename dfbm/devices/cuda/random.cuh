// The normals of docs/reference/seeds.md: Philox4x32-10, and then Box–Muller.

// The normals of one stream, for the samples from `first` on.
struct Normals {
    Bits seed;
    Bits stream;
    Bits first;
};

// Philox's four words, as w0·2³² + w1 and w2·2³² + w3.
struct RandomBits {
    Bits first;
    Bits second;
};

INLINE RandomBits philox(Bits seed, Word position, Word stream, Bits sample) {
    Word c0 = position;
    Word c1 = stream;
    Word c2 = Word(sample);
    Word c3 = Word(sample >> 32);
#pragma unroll
    for (Word round = 0; round < 10; round++) {
        Word first = c0;
        Word second = c2;
        c0 = __umulhi(second, 0xCD9E8D57u) ^ c1 ^ (Word(seed) + round * 0x9E3779B9u);
        c1 = second * 0xCD9E8D57u;
        c2 = __umulhi(first, 0xD2511F53u) ^ c3 ^ (Word(seed >> 32) + round * 0xBB67AE85u);
        c3 = first * 0xD2511F53u;
    }
    return {Bits(c0) << 32 | c1, Bits(c2) << 32 | c3};
}

// Taylor coefficients in the square of the argument: of −4 atanh(s)/s, cos(πx/2) and sin(πx/2)/x.
// CUDA's own logarithm and sine spend instructions on arguments that never occur here.
struct Coefficients {
    double atanh[10] = {};
    double cosine[10] = {};
    double sine[10] = {};

    __device__ constexpr Coefficients() {
        constexpr double QUARTER_TURN = 1.5707963267948966;
        double term = 1;
        for (int k = 0; k < 10; k++) {
            atanh[k] = -4.0 / (2 * k + 1);
            cosine[k] = term;
            term *= QUARTER_TURN / (2 * k + 1);
            sine[k] = term;
            term *= -QUARTER_TURN / (2 * k + 2);
        }
    }
};

// From constant memory, a coefficient takes fewer instructions than one that is written in the code.
__constant__ Coefficients TAYLOR;

INLINE double polynomial(const double* coefficients, int terms, double x) {
    double sum = coefficients[terms - 1];
#pragma unroll
    for (int k = terms - 2; k >= 0; k--) sum = sum * x + coefficients[k];
    return sum;
}

// Return the number in [1, 2) whose binary digits are the top 52 bits.
INLINE double from_1_to_2(Bits bits) {
    return __longlong_as_double(bits >> 12 | 0x3FF0000000000000);
}

// Return √(−2 ln u), for the uniform u that the top 52 bits give.
// With u = 2^e·m and m in [√½, √2), ln m = 2 atanh((m − 1)/(m + 1)).
INLINE double radius(Bits bits) {
    constexpr int ROOT_HALF = 0x3FE6A09E;  // its upper 32 bits
    constexpr double LN_2 = 0.6931471805599453;
    double u = from_1_to_2(bits) - (1 - 0x1p-53);
    int exponent = (__double2hiint(u) - ROOT_HALF) >> 20;
    double m = __hiloint2double(__double2hiint(u) - exponent * (1 << 20), __double2loint(u));
    double s = (m - 1) / (m + 1);
    return sqrt(exponent * (-2 * LN_2) + s * polynomial(TAYLOR.atanh, 10, s * s));
}

// Return cos 2πv + i sin 2πv, for the uniform v that the top 52 bits give.
INLINE Complex direction(Bits bits) {
    // An eighth of a turn further on, the top two bits are the nearest quarter turn. The others give
    // what is left over, an x in [−½, ½) quarter turns.
    Bits turned = (bits & ~Bits(0xFFF)) + (Bits(1) << 61);
    Word quarter = Word(turned >> 62);
    double x = from_1_to_2(turned << 2) - 1.5;
    Complex value = {polynomial(TAYLOR.cosine, 9, x * x), x * polynomial(TAYLOR.sine, 8, x * x)};
    return (quarter & 1 ? value.times_i() : value) * (quarter & 2 ? -1.0 : 1.0);
}

// Return normals 2·position and 2·position + 1 of the sample in this row, times a factor.
INLINE Complex normal_pair(Normals normals, Index row, Word position, double factor) {
    RandomBits bits = philox(normals.seed, position, Word(normals.stream), normals.first + row);
    return direction(bits.second) * (factor * radius(bits.first));
}
