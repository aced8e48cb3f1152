// The steps before and after cuFFT, for a Fourier series that does not fit in shared memory.

// Write Z_k and its mirror to a row of `spectra`, and for k = 0 the row's drift.
template <typename Terms>
INLINE void pack(
    Terms terms, Cell cell, Table<const double> amplitudes, Table<Complex> spectra, double* drifts
) {
    auto [row, k] = cell;
    if (row >= spectra.rows) return;
    Complex phase;
    sincospi(double(k) / double(spectra.columns), &phase.im, &phase.re);
    SpectrumPair pair =
        spectrum_pair(terms, amplitudes_of(amplitudes, row), int(spectra.columns), int(k), phase);
    spectra[row][k] = pair.low;
    spectra[row][pair.mirror] = pair.high;
    if (k == 0) drifts[row] = pair.drift;
}

KERNEL pack_normals(
    Normals normals, Table<const double> amplitudes, Table<Complex> spectra, double* drifts
) {
    Cell cell = cell_of_thread(spectra.columns / 2);
    pack(NormalTerms{normals, cell.row}, cell, amplitudes, spectra, drifts);
}

KERNEL pack_cosines(Table<const double> amplitudes, Table<Complex> spectra, double* drifts) {
    pack(CosineTerms{}, cell_of_thread(spectra.columns / 2), amplitudes, spectra, drifts);
}

// Write B_1 … B_n to each row of `out`, from the transforms y.
KERNEL write_paths(Table<const double> y, const double* drifts, Table<real> out) {
    auto [row, column] = cell_of_thread(out.columns);
    if (row >= out.rows) return;
    Index j = column + 1;
    out[row][column] = real(double(j) * drifts[row] + (y[row][j] - y[row][0]));
}
