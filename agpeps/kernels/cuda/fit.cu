// Adding a row to a boundary, as `compiled.fit` does. `portable.fit` describes the method.

// plain = rows, and dual = rows metric, in the precision of each. `metric` is as long as a sector.
template <class From, class To>
__device__ __forceinline__ void weigh(
    const From* __restrict__ rows, To* __restrict__ plain, To* __restrict__ dual, int N,
    const double* __restrict__ metric, int size
) {
    for (int i = threadIdx.x; i < size; i += blockDim.x)
        #pragma unroll 4
        for (int place = i; place < N * size; place += size) {
            plain[place] = rows[place];
            dual[place] = rows[place] * metric[i];
        }
    __syncthreads();
}

// `work` is [sector, m, 2 m], with Gram matrices L L† on the left. Row operations put 1 / L on the right.
// They are first shifted a little, so that dependent rows come out as zero.
__device__ __forceinline__ void invert_cholesky(double* work, int N, int m) {
    const int width = 2 * m, entries = N * m * m;
    double diagonals = 0;
    for (int line = threadIdx.x; line < N * m; line += blockDim.x) diagonals += work[line * width + line % m];
    const double shift = 1e-12 * block_sum(diagonals) + 1e-200;
    for (int entry = threadIdx.x; entry < entries; entry += blockDim.x) {
        const int line = entry / m, col = entry % m;
        if (col == line % m) work[line * width + col] += shift;
        work[line * width + m + col] = col == line % m;
    }
    __syncthreads();
    for (int i = 0; i < m - 1; i++) {
        for (int entry = threadIdx.x; entry < N * (m - 1 - i) * m; entry += blockDim.x) {
            const int col = 1 + entry % m, sector = entry / m % N, below = 1 + entry / m / N;
            double* pivot = work + (sector * m + i) * width + i;
            pivot[below * width + col] -= pivot[below] / pivot[0] * pivot[col];
        }
        __syncthreads();
    }
    for (int entry = threadIdx.x; entry < entries; entry += blockDim.x) {
        double* line = work + entry / m * width;
        line[m + entry % m] /= sqrt(line[entry / m % m]);
    }
    __syncthreads();
}

// Make the rows of `seen` orthonormal, and put them times the metric into `dual`. `wide` and `spare` are scratch space.
// One round in double precision resolves all of single precision. Double precision takes two.
__device__ __noinline__ void orthonormalise(
    const int* tables, const Face& face, const double* metric, Real* seen, Real* dual, double* wide, double* spare
) {
    __builtin_assume(__isGlobal(tables) && __isGlobal(&face) && __isGlobal(metric) && __isGlobal(seen));
    __builtin_assume(__isGlobal(dual) && __isGlobal(wide) && __isGlobal(spare));
    const Product overlaps = product_of(tables, face.gram), mix = product_of(tables, face.mix);
    const int N = header_of(tables).N, size = face.target_size, m = face.m_ahead;
    Desk desk;
    double* gram = desk.room<SLABS>(spare, overlaps.c_size);
    double *rows = desk.room<SOURCES>(wide, 2 * N * size), *other = rows + N * size;
    const int* overlaps_plan = desk.copy<SITES>(tables + overlaps.plan, overlaps.plan_size);
    const int* mix_plan = desk.copy<SITES>(tables + mix.plan, mix.plan_size);
    for (int round = 0; round < (sizeof(Real) == sizeof(double) ? 2 : 1); round++) {
        weigh(seen, rows, other, N, metric, size);
        desk.wait();
        run<DOT>(overlaps_plan, overlaps, rows, other, gram);
        invert_cholesky(gram, N, m);
        run<MULTIPLY>(mix_plan, mix, gram, rows, other);
        weigh(other, seen, dual, N, metric, size);
    }
}

struct Fit : Row {
    const double* metrics;
    int side;

    // Take a step without its target, and put what the `guide` sees of it into the first tensor.
    __device__ void see(
        const Face& face, int col, int parity, const Real* behind, const Real* boundary, const Real* guide
    ) const {
        const Real* source = boundary + face.source;
        if (side == TOP && parity) {
            copy_sectors(tensor(1), source, N, 0, constants + face.source_signs + face.source_size, face.source_size);
            source = tensor(1);
        }
        Real* seen = tensor(0);  // The product leaves out its padding.
        for (int i = threadIdx.x * PIECE, size = N * face.target_size; i < size; i += blockDim.x * PIECE)
            store(seen + i, {});
        open(face, state(col), behind, source);
        run_number<DOT, COPY_A_AND_QUEUE_B>(tables, face.see, guide, opened(), seen);
    }

    // Make what was seen an orthonormal target, and finish the step with it. Return the old norm of `ahead`.
    __device__ double project(const Face& face, Real* ahead) const {
        double *wide = reinterpret_cast<double*>(scratch + header().wide), *gram = reinterpret_cast<double*>(spare());
        orthonormalise(tables, face, metrics + face.metric, tensor(0), tensor(1), wide, gram);
        close(face, tensor(1), ahead);
        return normalise(ahead, N * face.environment_size);
    }
};

// Fill both forms of the joined boundary [walker, :], and `logs` with the logarithm of its scale.
// With `whole`, this is the boundary's first row, and `blocks` are the targets themselves, one per local state.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) join_row(
    const int* tables, const Real* constants, const Real* blocks, const Index* states, Real* scratch,
    const double* metrics, Index side, Index whole, const Real* source_by_left, Index source_left_size,
    const Real* source_by_right, Index source_right_size, Real* by_left, Index left_size, Real* by_right,
    Index right_size, double* logs
) {
    const Fit row = {{tables, constants, blocks, states, scratch}, metrics, int(side)};
    const int N = row.N;
    source_by_left += blockIdx.x * source_left_size, source_by_right += blockIdx.x * source_right_size;
    by_left += blockIdx.x * left_size, by_right += blockIdx.x * right_size;

    Passed passed = {0, 0};
    for (int col = 0; col < (whole ? 0 : row.cols - 1); col++) {
        const Face& face = row.rightwards(col);
        row.see(
            face, col, passed.parity, col ? row.environment(col) : constants, source_by_left, constants + face.sketch
        );
        row.project(face, row.environment(col + 1));
        passed = row.across(passed, col, row.state(col));
    }

    double log_scale = 0;
    passed = row.past_the_row();
    for (int col = row.cols - 1; col >= 0; col--) {
        const Face& face = row.leftwards(col);
        const int size = face.target_size;
        passed = row.across(passed, col, row.state(col), -1);
        if (!whole) {
            const Real* right = col == row.cols - 1 ? constants : row.environment(0);
            row.see(face, col, passed.parity, right, source_by_right, col ? row.environment(col) : constants);
            // The last tensor takes all that is left.
            log_scale += log(col ? row.project(face, row.environment(0)) : normalise(row.tensor(0), N * size));
        }
        const Real* target = whole ? blocks + face.blocks + row.state(col) * N * size : row.tensor(0);
        const Real* signs = constants + face.target_signs + (side == TOP ? 0 : passed.parity * size);
        copy_sectors(by_left + face.by_left, target, N, N + side * passed.label, signs, size);
        run_number<MULTIPLY, COPY_A>(
            tables, face.turn, by_left + face.by_left, constants + face.identity, by_right + face.by_right
        );
    }
    if (threadIdx.x == 0) logs[blockIdx.x] = log_scale;
}
