// The amplitudes of fBm at an H for each row, as `kernels/fourier.py` finds them.

// Return γ_k for k ≥ 2, half the second difference of k^power, by TERMS of its binomial series.
template <int TERMS>
INLINE double binomial_series(double power, double lag) {
    double inverse_square = 1 / (lag * lag);
    double series = 1;
#pragma unroll
    for (int j = TERMS - 1; j > 0; j--) {
        double ratio = (power - 2 * j) * (power - (2 * j + 1)) * (1.0 / (2 * j + 1) / (2 * j + 2));
        series = 1 + ratio * inverse_square * series;
    }
    return power * (power - 1) / 2 * series * exp((power - 2) * log(lag));
}

// Fill each row with γ_0 … γ_m, the autocovariance of steps of variance 1.
KERNEL fill_autocovariances(const double* hursts, Table<double> out) {
    auto [row, lag] = cell_of_thread(out.columns);
    if (row >= out.rows) return;
    double power = 2 * hursts[row];
    double covariance = 1;
    if (lag >= 128) {
        covariance = binomial_series<4>(power, double(lag));
    } else if (lag >= 16) {
        covariance = binomial_series<7>(power, double(lag));
    } else if (lag >= 2) {
        covariance = binomial_series<28>(power, double(lag));
    } else if (lag == 1) {
        covariance = expm1((power - 1) * log(2.0));
    }
    out[row][lag] = covariance;
}

// Fill each row with s_0 … s_m, given eigenvalues 1 to m less eigenvalue 0. A warp takes a row.
KERNEL fill_amplitudes(
    const double* hursts,
    Table<const double> differences,
    double step,
    const double* weights,
    double floor,
    Table<double> out
) {
    Index row = cell_of_warp(1).row;
    if (row >= out.rows) return;
    double power = 2 * hursts[row];
    double last = double(differences.columns - 1);
    double eigenvalue_0 = pow(last, power) * expm1(power * log1p(2 / last)) / 2;  // it telescopes
    double scale = pow(step, hursts[row]);
    for (Index k = lane(); k < out.columns; k += WARP) {
        double eigenvalue = eigenvalue_0 + (k ? differences[row][k - 1] : 0);
        out[row][k] = sqrt(fmax(eigenvalue, floor)) * weights[k] * scale;
    }
}
