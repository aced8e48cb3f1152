// A block recursion with a small state. `recursion.py` packs its matrices.
//
// A block of threads takes 32 paths through all the matrices. Shared memory has two tables with a
// row for each path, its state and then its normals: one for this matrix, and one for the next.
// A warp multiplies the table by a panel of 8 columns at a time.
// The macro INPUTS is the number of normals for each step: 1, or 2 with a driver.

constexpr int PATHS = 32;
constexpr int PANEL = 8;
constexpr int TERMS = 4;  // that are added at a time. A panel's rows are padded to a multiple

extern __shared__ double shared_tables[];

// A lane holds two adjacent entries of an 8 × 8 product, where the tensor cores put them.
INLINE int own_row() { return lane() / 4; }
INLINE int own_column() { return 2 * (lane() % 4); }

// Add the product of 8 × 4 inputs, whose rows are `stride` apart, and 4 rows of a panel.
INLINE void add_product(const double* inputs, int stride, const double* panel, double (&sums)[2]) {
    const double* row = inputs + own_row() * stride;
#if __CUDA_ARCH__ >= 800
    asm("mma.sync.aligned.m8n8k4.row.col.f64.f64.f64.f64 {%0, %1}, {%2}, {%3}, {%0, %1};"
        : "+d"(sums[0]), "+d"(sums[1])
        : "d"(row[lane() % 4]), "d"(panel[lane() % 4 * PANEL + lane() / 4]));
#else
    for (int k = 0; k < TERMS; k++) {
        sums[0] += row[k] * panel[k * PANEL + own_column()];
        sums[1] += row[k] * panel[k * PANEL + own_column() + 1];
    }
#endif
}

// Set the columns of `out` from `first` on, as far as it has them, to the inputs times a panel.
INLINE void multiply_panel(
    Table<double> inputs, const double* __restrict__ panel, int depth, Table<double> out, int first
) {
    int stride = int(inputs.stride);
    double sums[PATHS / 8][2] = {};
#pragma unroll 4
    for (int k = 0; k < depth; k += TERMS) {
#pragma unroll
        for (int part = 0; part < PATHS / 8; part++) {
            add_product(inputs.data + 8 * part * stride + k, stride, panel + k * PANEL, sums[part]);
        }
    }
#pragma unroll
    for (int part = 0; part < PATHS / 8; part++) {
        int row = 8 * part + own_row();
        int column = first + own_column();
        if (row < out.rows && column < out.columns) out[row][column] = sums[part][0];
        if (row < out.rows && column + 1 < out.columns) out[row][column + 1] = sums[part][1];
    }
}

INLINE int round_up(int count, int multiple) { return (count + multiple - 1) / multiple * multiple; }

// Set each row of `out` to the path of its normals. With one input, `first` is also `second`.
// A row of `shapes` has the size of a matrix's state, its steps, and the size of the next state.
KERNEL run_recursion(
    const double* __restrict__ panels,
    Table<const Index> shapes,
    Index stride,
    Table<const double> first,
    Table<const double> second,
    Table<double> out
) {
    int warp = threadIdx.x / WARP;
    int warps = blockDim.x / WARP;
    Index first_row = Index(blockIdx.x) * PATHS;
    int paths = int(min(Index(PATHS), out.rows - first_row));
    // What lies beside a panel's padding is multiplied by 0, and so must be a number.
    for (int i = threadIdx.x; i < 2 * PATHS * stride; i += blockDim.x) shared_tables[i] = 0;
    __syncthreads();

    Index start = 0;  // the matrix's first step
    for (Index index = 0; index < shapes.rows; index++) {
        int state = int(shapes[index][0]);
        int steps = int(shapes[index][1]);
        int depth = round_up(state + INPUTS * steps, TERMS);
        Table<double> inputs = {shared_tables + index % 2 * PATHS * stride, stride, paths, depth};
#pragma unroll 4
        for (int path = warp; path < paths; path += warps) {
            for (int j = lane(); j < steps; j += WARP) {
                double* of_step = inputs[path] + state + INPUTS * j;
                of_step[0] = first[first_row + path][start + j];
                if (INPUTS == 2) of_step[1] = second[first_row + path][start + j];
            }
        }
        __syncthreads();

        Table<double> values = {out[first_row] + start, out.stride, paths, steps};
        Table<double> next_state = {
            shared_tables + (index + 1) % 2 * PATHS * stride, stride, paths, shapes[index][2]
        };
        int value_columns = round_up(steps, PANEL);
        int columns = value_columns + round_up(int(next_state.columns), PANEL);
        for (int column = PANEL * warp; column < columns; column += PANEL * warps) {
            const double* panel = panels + column * depth;
            if (column < value_columns) {
                int causal_depth = min(depth, state + INPUTS * (column + PANEL));
                multiply_panel(inputs, panel, causal_depth, values, column);
            } else {
                multiply_panel(inputs, panel, depth, next_state, column - value_columns);
            }
        }
        panels += columns * depth;
        start += steps;
    }
}
