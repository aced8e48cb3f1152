// Small operations on each row of a table. `device.py` says what they are for.

// Set `out` to the running sums of `scales` times `values`. A warp takes a row.
KERNEL running_sums(Table<const double> values, const double* scales, Table<double> out) {
    Index row = cell_of_warp(1).row;
    if (row >= out.rows) return;
    double before = 0;
    for (Index start = 0; start < out.columns; start += WARP) {
        Index j = start + lane();
        double sum = j < out.columns ? values[row][j] * scales[j] : 0;
        for (int distance = 1; distance < WARP; distance *= 2) {
            double earlier = __shfl_up_sync(ALL_LANES, sum, distance);
            if (lane() >= distance) sum += earlier;
        }
        sum += before;
        if (j < out.columns) out[row][j] = sum;
        before = __shfl_sync(ALL_LANES, sum, WARP - 1);
    }
}

// Multiply each sample's components, which are consecutive rows, by a triangle whose first row is 1.
KERNEL combine(Table<const double> lower, Table<real> values) {
    auto [sample, time] = cell_of_thread(values.columns);
    Index first = sample * lower.rows;
    if (first >= values.rows) return;
    // From the last component to the first, so that each reads only unchanged ones.
    for (Index i = lower.rows - 1; i > 0; i--) {
        double total = 0;
        for (Index k = 0; k <= i; k++) total += lower[i][k] * values[first + k][time];
        values[first + i][time] = real(total);
    }
}

// Set `even` and `odd` to each row's first half plus and minus its mirrored second half.
KERNEL fold(Table<const double> values, Table<double> even, Table<double> odd) {
    auto [row, j] = cell_of_thread(even.columns);
    if (row >= even.rows) return;
    double early = values[row][j];
    double late = values[row][values.columns - 1 - j];
    even[row][j] = early + late;
    odd[row][j] = early - late;
}

// Add even + odd to each row's first half, and even − odd to its mirrored second half.
KERNEL add_unfolded(Table<const double> even, Table<const double> odd, Table<double> values) {
    auto [row, j] = cell_of_thread(even.columns);
    if (row >= even.rows) return;
    values[row][j] += even[row][j] + odd[row][j];
    values[row][values.columns - 1 - j] += even[row][j] - odd[row][j];
}

// Set each bin to the number of its row's sorted edges that are at most its value.
KERNEL find_bins(Table<const double> values, Table<const double> edges, Table<Index> bins) {
    auto [row, j] = cell_of_thread(values.columns);
    if (row >= values.rows) return;
    Index bin = 0;
    for (Index candidates = edges.columns + 1; candidates > 1; candidates -= candidates / 2) {
        if (edges[row][bin + candidates / 2 - 1] <= values[row][j]) bin += candidates / 2;
    }
    bins[row][j] = bin;
}
