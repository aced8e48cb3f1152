// The loops of the built-in functionals, as in `kernels/functionals.py`. They sum in float64.
// A warp takes one path and one column of `out`, and its lanes take every 32nd time.

// Write the sum of a warp's values.
INLINE void write_sum(double value, double& target) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        value += __shfl_down_sync(ALL_LANES, value, distance);
    }
    if (lane() == 0) target = value;
}

KERNEL weighted_sums(Table<const real> paths, const double* weights, Table<double> out) {
    Index row = cell_of_warp(1).row;
    if (row >= out.rows) return;
    double sum = 0;
    for (Index j = lane(); j < paths.columns; j += WARP) sum += paths[row][j] * weights[j];
    write_sum(sum, out[row][0]);
}

KERNEL weights_above(
    Table<const real> paths, const double* weights, const double* levels, Table<double> out
) {
    auto [row, k] = cell_of_warp(out.columns);
    if (row >= out.rows) return;
    double sum = 0;
    for (Index j = lane(); j < paths.columns; j += WARP) {
        sum += paths[row][j] > levels[k] ? weights[j] : 0;
    }
    write_sum(sum, out[row][k]);
}

KERNEL mean_squared_displacements(Table<const real> paths, const Index* lags, Table<double> out) {
    auto [row, k] = cell_of_warp(out.columns);
    if (row >= out.rows) return;
    Index count = paths.columns - lags[k];
    double sum = 0;
    for (Index j = lane(); j < count; j += WARP) {
        double change = double(paths[row][j + lags[k]]) - paths[row][j];
        sum += change * change;
    }
    write_sum(sum / double(count), out[row][k]);
}

INLINE double infinity() { return __longlong_as_double(0x7FF0000000000000); }

// Path i has the shifts in row `shift_rows[i]`. Its maximum is NaN if any value is.
KERNEL shifted_maxima(
    Table<const real> paths,
    Table<const double> shifts,
    const Index* shift_rows,
    double sign,
    Table<double> out
) {
    Index row = cell_of_warp(1).row;
    if (row >= out.rows) return;
    const double* shift = shifts[shift_rows[row]];
    double highest = -infinity();
    double gap = 0;  // stays 0, unless a value is NaN
    for (Index j = lane(); j < paths.columns; j += WARP) {
        highest = fmax(highest, sign * paths[row][j] + shift[j]);
        gap += 0.0 * paths[row][j];
    }
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        highest = fmax(highest, __shfl_down_sync(ALL_LANES, highest, distance));
    }
    write_sum(lane() ? gap : gap + highest, out[row][0]);
}

// A level that equals the start must be exceeded. The time is infinite if the level is never
// reached, and NaN if a NaN comes first. With `interpolate`, it lies on the line from the last
// time before that is watched.
KERNEL first_passages(
    Table<const real> paths,
    const double* starts,
    const double* times,
    Table<const double> shifts,
    const Index* shift_rows,
    const double* levels,
    Index interpolate,
    Table<double> out
) {
    auto [row, k] = cell_of_warp(out.columns);
    if (row >= out.rows) return;
    const double* shift = shifts[shift_rows[row]];
    double sign = starts[row] > levels[k] ? -1 : 1;
    double bound = starts[row] == levels[k] ? nextafter(levels[k], infinity()) : sign * levels[k];
    Index first = paths.columns;
    for (Index j = lane(); j < paths.columns; j += WARP) {
        if (!(sign * paths[row][j] + shift[j] < bound)) first = min(first, j);
    }
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        first = min(first, __shfl_down_sync(ALL_LANES, first, distance));
    }
    if (lane() != 0) return;
    if (first == paths.columns) {
        out[row][k] = infinity();
        return;
    }
    double above = sign * paths[row][first] + shift[first];
    out[row][k] = isnan(above) ? above : times[first];
    Index before = first - 1;
    while (interpolate && before >= 0 && shift[before] == -infinity()) before--;
    if (interpolate && before >= 0) {
        double below = sign * paths[row][before] + shift[before];
        double share = (bound - below) / (above - below);
        out[row][k] = times[before] + share * (times[first] - times[before]);
    }
}
