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
// CUDA's own logarithm and sine take half as long again, for arguments that never occur here.
template <typename T>
struct Coefficients {
    static constexpr int TERMS = sizeof(T) == sizeof(double) ? 10 : 5;
    T atanh[TERMS] = {};
    T cosine[TERMS] = {};
    T sine[TERMS] = {};

    __device__ constexpr Coefficients() {
        constexpr double QUARTER_TURN = 1.5707963267948966;
        double term = 1;
        for (int k = 0; k < TERMS; k++) {
            atanh[k] = T(-4.0 / (2 * k + 1));
            cosine[k] = T(term);
            term *= QUARTER_TURN / (2 * k + 1);
            sine[k] = T(term);
            term *= -QUARTER_TURN / (2 * k + 2);
        }
    }
};

// In constant memory, a coefficient is an operand and takes no instruction of its own.
template <typename T>
__constant__ Coefficients<T> TAYLOR;

template <typename T>
INLINE T polynomial(const T* coefficients, int terms, T x) {
    T sum = coefficients[terms - 1];
#pragma unroll
    for (int k = terms - 2; k >= 0; k--) sum = sum * x + coefficients[k];
    return sum;
}

// Return the number in [1, 2) whose binary digits are the top 52 bits.
INLINE double from_1_to_2(Bits bits) {
    return __longlong_as_double(bits >> 12 | 0x3FF0000000000000);
}

INLINE double divide(double a, double b) { return a / b; }
INLINE float divide(float a, float b) { return __fdividef(a, b); }

// Return √(−2 ln u), for the uniform u that the top 52 bits give.
// With u = 2^e·m and m in [√½, √2), ln m = 2 atanh((m − 1)/(m + 1)).
template <typename T>
INLINE T radius(Bits bits) {
    constexpr int ROOT_HALF = 0x3FE6A09E;  // its upper 32 bits
    double u = from_1_to_2(bits) - (1 - 0x1p-53);
    int exponent = (__double2hiint(u) - ROOT_HALF) >> 20;
    double m = __hiloint2double(__double2hiint(u) - exponent * (1 << 20), __double2loint(u));
    T excess = T(m - 1);  // in float32, m itself would lose the logarithm of a u near 1
    T s = divide(excess, excess + 2);
    T of_mantissa = s * polynomial(TAYLOR<T>.atanh, Coefficients<T>::TERMS, s * s);
    return sqrt(T(exponent) * T(-1.3862943611198906) + of_mantissa);
}

// Return cos 2πv + i sin 2πv, for the uniform v that the top 52 bits give.
template <typename T>
INLINE Complex<T> direction(Bits bits) {
    // An eighth of a turn further on, the top two bits are the nearest quarter turn. The others give
    // what is left over, an x in [−½, ½) quarter turns.
    Bits turned = (bits & ~Bits(0xFFF)) + (Bits(1) << 61);
    Word quarter = Word(turned >> 62);
    constexpr bool IS_DOUBLE = sizeof(T) == sizeof(double);
    T x = IS_DOUBLE ? T(from_1_to_2(turned << 2) - 1.5) : T(int(Word(bits >> 30))) * T(0x1p-32);
    T cosine = polynomial(TAYLOR<T>.cosine, IS_DOUBLE ? 9 : 5, x * x);
    T sine = x * polynomial(TAYLOR<T>.sine, IS_DOUBLE ? 8 : 5, x * x);
    Complex<T> value = quarter & 1 ? Complex<T>{-sine, cosine} : Complex<T>{cosine, sine};
    return value * (quarter & 2 ? T(-1) : T(1));
}

// Return normals 2·position and 2·position + 1 of the sample in this row, times a factor.
template <typename T>
INLINE Complex<T> normal_pair(Normals normals, Index row, Word position, T factor) {
    RandomBits bits = philox(normals.seed, position, Word(normals.stream), normals.first + row);
    return direction<T>(bits.second) * (factor * radius<T>(bits.first));
}
