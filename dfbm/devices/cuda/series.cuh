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
template <typename T>
struct NormalTerms {
    Normals normals;
    Index row;

    INLINE Complex<T> operator()(int k, T amplitude) const {
        return normal_pair(normals, row, k, amplitude);
    }
};

// The terms of a cosine transform, less its first value. At k = 0 they ask for no drift.
template <typename T>
struct CosineTerms {
    INLINE Complex<T> operator()(int k, T amplitude) const {
        return k ? Complex<T>{amplitude, 0} : Complex<T>{0, amplitude};
    }
};

// Two entries of Z, which are made of the same two terms.
template <typename T>
struct SpectrumPair {
    Complex<T> low;   // Z_k
    Complex<T> high;  // Z_mirror
    int mirror;       // m − k, or m/2 for k = 0
    T drift;          // s_0 a_0, for k = 0
};

// Return the pair for a k below m/2, given e^(πik/m).
template <typename T, typename Terms>
INLINE SpectrumPair<T> spectrum_pair(
    Terms terms, const T* amplitudes, int size, int k, Complex<T> phase
) {
    int mirror = k ? size - k : size / 2;
    Complex<T> term = terms(k, k ? amplitudes[k] : T(1));
    Complex<T> mirrored = terms(mirror, amplitudes[mirror]).conjugate();
    if (k == 0) {
        T last = amplitudes[size] * term.im;
        return {{last, -last}, mirrored * T(2), mirror, amplitudes[0] * term.re};
    }
    Complex<T> even = term + mirrored;
    Complex<T> odd = (phase * (term - mirrored)).times_i();
    return {even + odd, (even - odd).conjugate(), mirror, 0};
}

// Return the amplitudes of a row. A table with one row serves all.
template <typename T>
INLINE const T* amplitudes_of(Table<const T> amplitudes, Index row) {
    return amplitudes[amplitudes.rows > 1 ? row : 0];
}
