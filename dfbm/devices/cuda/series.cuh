// The Fourier series of `kernels/fourier.py`, and the complex transform that sums it.
//
// With m complex coefficients a_k + i b_k and amplitudes s_0 … s_m, a path is
//
//     B_j = y_j − y_0 + j s_0 a_0,
//     y_j = (−1)^j s_m b_0 + 2 Σ_(0<k<m) s_k Re((a_k + i b_k) e^(πijk/m)).
//
// With Y_k = s_k (a_k + i b_k), the complex transform of
//
//     Z_k = (Y_k + conj Y_(m−k)) + i e^(πik/m) (Y_k − conj Y_(m−k))
//
// is y_2j + i y_(2j+1). The coefficients are normals; or all are 1, which gives a cosine transform.

// The terms of a path: its normals times the amplitudes.
struct NormalTerms {
    Normals normals;
    Index row;

    INLINE Complex operator()(int k, double amplitude) const {
        return normal_pair(normals, row, k, amplitude);
    }
};

// The terms of a cosine transform, less its first value. At k = 0 they ask for no drift.
struct CosineTerms {
    INLINE Complex operator()(int k, double amplitude) const {
        return k ? Complex{amplitude, 0} : Complex{0, amplitude};
    }
};

// Two entries of Z, which are made of the same two terms.
struct SpectrumPair {
    Complex low;   // Z_k
    Complex high;  // Z_mirror
    int mirror;    // m − k, or m/2 for k = 0
    double drift;  // s_0 a_0, for k = 0
};

// Return the pair for a k below m/2, given e^(πik/m).
template <typename Terms>
INLINE SpectrumPair spectrum_pair(
    Terms terms, const double* amplitudes, int size, int k, Complex phase
) {
    int mirror = k ? size - k : size / 2;
    Complex term = terms(k, k ? amplitudes[k] : 1.0);
    Complex mirrored = terms(mirror, amplitudes[mirror]).conjugate();
    if (k == 0) {
        double last = amplitudes[size] * term.im;
        return {{last, -last}, mirrored * 2.0, mirror, amplitudes[0] * term.re};
    }
    Complex even = term + mirrored;
    Complex odd = (phase * (term - mirrored)).times_i();
    return {even + odd, (even - odd).conjugate(), mirror, 0};
}

// Return the amplitudes of a row. A table with one row serves all.
INLINE const double* amplitudes_of(Table<const double> amplitudes, Index row) {
    return amplitudes[amplitudes.rows > 1 ? row : 0];
}
