// Moves, ratios and derivatives in a row between two boundaries, as in `compiled.strip`. `portable.strip` has the
// picture.

// Every kernel of a strip begins with these. Each form of a boundary is [walker, :], and comes with its length.
#define STRIP_PARAMETERS \
    const int *tables, const Real *constants, const Real *blocks, const Index *states, Real *scratch, \
        const Real *top_by_left, Index top_left_size, const Real *top_by_right, Index top_right_size, \
        const Real *bottom_by_left, Index bottom_left_size, const Real *bottom_by_right, Index bottom_right_size, \
        Index local_states, const Index *firsts, const Index *seconds, const bool *exists, Index width
#define STRIP_OF_WALKER \
    {{tables, constants, blocks, states, scratch}, \
     top_by_left + blockIdx.x * top_left_size, \
     top_by_right + blockIdx.x * top_right_size, \
     bottom_by_left + blockIdx.x * bottom_left_size, \
     bottom_by_right + blockIdx.x * bottom_right_size}

// Slot `col` of the environments holds the one right of cut `col`, with norm 1. Four more serve the pass from the left.
struct Strip : Row {
    const Real *top_by_left, *top_by_right, *bottom_by_left, *bottom_by_right;
    // The pass from the left stands at some site. These are what has passed the cut left of that site and the
    // environment there, then those right of it with its present state and with a tried one.
    Passed passed = {0, 0};
    Real *left = environment(cols + 1), *now = environment(cols + 2), *tried = environment(cols + 3);

    __device__ double* norms() const { return reinterpret_cast<double*>(scratch + header().wide); }
    __device__ int size_right_of(int col) const { return N * rightwards(col).environment_size; }

    // A whole step. The top boundary, shifted by the label at the cut ahead, stays in the first tensor.
    __device__ void step(
        const Face& face, int state, const Real* bottom, const Real* top, int label, int parity, const Real* behind,
        Real* ahead
    ) const {
        copy_sectors(
            tensor(0), top + face.top, N, label, constants + face.target_signs + parity * face.target_size,
            face.target_size
        );
        open(face, state, behind, bottom + face.source);
        close(face, tensor(0), ahead);
    }

    __device__ void step_leftwards(int col, int state, Passed before, Real* ahead) const {
        step(
            leftwards(col), state, bottom_by_right, top_by_left, before.label, before.parity, environment(col + 1),
            ahead
        );
    }

    __device__ void step_rightwards(int col, int state, Real* ahead) const {
        step(
            rightwards(col), state, bottom_by_left, top_by_right, across(passed, col, state).label, passed.parity, left,
            ahead
        );
    }

    // Contract from the right end down to site `first`, and return the logarithm of what was divided out.
    __device__ double from_the_right(int first) const {
        for (int i = threadIdx.x; i < N * PIECE; i += blockDim.x) left[i] = environment(cols)[i] = constants[i];
        if (threadIdx.x == 0) norms()[cols] = 1;
        __syncthreads();
        double log_scale = 0;
        Passed before = past_the_row();
        for (int col = cols - 1; col >= first; col--) {
            before = across(before, col, state(col), -1);
            step_leftwards(col, state(col), before, environment(col));
            const double norm = normalise(environment(col), N * leftwards(col).environment_size);
            if (threadIdx.x == 0) norms()[col] = norm;
            log_scale += log(norm);
        }
        __syncthreads();
        return log_scale;
    }

    // Step into `now`, and return the amplitude in the same unit as `try_states` does.
    __device__ double step_on(int col, int state) const {
        step_rightwards(col, state, now);
        return overlap(now, environment(col + 1), size_right_of(col)) * norms()[col + 1];
    }

    // The amplitude with these states on the bond right of `col`. Its left half goes into `tried`.
    __device__ double try_states(int col, int first, int second) const {
        Real* right = environment(cols + 4);
        step_leftwards(col + 1, second, across(passed, col, first), right);
        step_rightwards(col, first, tried);
        return overlap(tried, right, size_right_of(col));
    }

    __device__ static void swap(Real*& first, Real*& second) {
        Real* kept = first;
        first = second, second = kept;
    }

    __device__ void accept() { swap(now, tried); }

    // Return the norm that was divided out.
    __device__ double leave(int col, int state) {
        const double norm = normalise(now, size_right_of(col));
        swap(left, now);
        passed = across(passed, col, state);
        return norm;
    }

    // The step that `step_on` has just taken, with the site left out, in the order of the slice's parameters.
    __device__ void differentiate(int col, int state, Real factor, Real* __restrict__ derivatives) const {
        const Face& face = rightwards(col);
        Real *spread = spare(), *slopes = tensor(1);
        run_number<MULTIPLY, COPY_A>(tables, face.reopen, tensor(0), environment(col + 1), opened());
        const Real* source = bottom_by_left + face.source;
        run_number<MULTIPLY_PIECES, COPY_A_AND_QUEUE_B>(tables, face.slope - 1, left, source, spread);
        run_number<DOT, READ_BOTH>(tables, face.slope + state, opened(), spread, slopes);
        const int size = face.slice_size, start = face.derivatives, *places = tables + face.places + state * size;
        for (int k = threadIdx.x; k < size; k += blockDim.x)
            derivatives[start + k] = places[k] < 0 ? 0 : slopes[places[k]] * factor;
        __syncthreads();
    }
};

// `Row.sweep`. `counts` is [proposed or accepted, walker].
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) sweep_row(
    STRIP_PARAMETERS, const Index* choice, const double* threshold, Index* moved, Index* counts
) {
    Strip row = STRIP_OF_WALKER;
    row.from_the_right(1);
    int first = row.state(0), proposed = 0, accepted = 0;
    for (int col = 0; col < row.cols - 1; col++) {
        int second = row.state(col + 1);
        const double present = row.step_on(col, first);
        const Index move = (first * local_states + second) * width + choice[row.in_line(col)];
        if (exists[move]) {
            proposed++;
            // A walker at zero amplitude accepts everything, and so finds its way to a configuration with weight.
            if (threshold[row.in_line(col)] * fabs(present) <= fabs(row.try_states(col, firsts[move], seconds[move]))) {
                accepted++, first = firsts[move], second = seconds[move];
                row.accept();
            }
        }
        row.leave(col, first);
        if (threadIdx.x == 0) moved[row.in_line(col)] = first;
        first = second;
    }
    if (threadIdx.x == 0)
        moved[row.in_line(row.cols - 1)] = first, counts[row.in_line(0)] = proposed, counts[row.in_line(1)] = accepted;
}

// `row.hop_probability` for one walker.
__device__ double hop_probability(double element, double present, double tried) {
    const double flux = -element * tried * present, here = present * present + 1e-150, there = tried * tried + 1e-150;
    return flux > 0 ? there / (here + there) * (1 - exp(-flux * (1 / here + 1 / there))) : 0;
}

// `Row.hop`.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) hop_row(
    STRIP_PARAMETERS, const double* elements, const double* uniform, Index* moved, Index* counts
) {
    Strip row = STRIP_OF_WALKER;
    row.from_the_right(1);
    int first = row.state(0), proposed = 0, accepted = 0;
    for (int col = 0; col < row.cols - 1; col++) {
        int second = row.state(col + 1);
        double present = row.step_on(col, first);
        for (int k = 0; k < width; k++) {
            const Index hop = ((col * local_states + first) * local_states + second) * width + k;
            if (!exists[hop]) continue;
            proposed++;
            const double tried = row.try_states(col, firsts[hop], seconds[hop]);
            if (uniform[row.in_line(col * width + k)] < hop_probability(elements[hop], present, tried)) {
                accepted++, first = firsts[hop], second = seconds[hop], present = tried;
                row.accept();
            }
        }
        row.leave(col, first);
        if (threadIdx.x == 0) moved[row.in_line(col)] = first;
        first = second;
    }
    if (threadIdx.x == 0)
        moved[row.in_line(row.cols - 1)] = first, counts[row.in_line(0)] = proposed, counts[row.in_line(1)] = accepted;
}

// `Row.measure`. Nothing is tried if `width` is 0, and no derivatives if `parameters` is 0.
// `factors` [col, state] made the blocks of the parameters.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 1) measure_row(
    STRIP_PARAMETERS, double* presents, double* changed, double* bond_logs, const double* factors, Real* derivatives,
    Index parameters, Index wants_amplitude, Real* phases, double* logs
) {
    Strip row = STRIP_OF_WALKER;
    double log_scale = row.from_the_right(wants_amplitude ? 0 : 1);
    if (wants_amplitude && threadIdx.x == 0) {
        const Real value = row.environment(0)[0];
        phases[blockIdx.x] = value == 0 ? 0 : value / fabs(value), logs[blockIdx.x] = log_scale;
    }
    if (wants_amplitude) log_scale -= log(row.norms()[0]);
    const int bonds = width ? row.cols - 1 : 0;
    for (int col = 0; col < (parameters ? row.cols : bonds); col++) {
        const int state = row.state(col);
        const double present = row.step_on(col, state);
        if (parameters) {
            const double factor =
                factors[col * local_states + state] * (present == 0 ? 1 : row.norms()[col + 1] / present);
            row.differentiate(col, state, factor, derivatives + blockIdx.x * parameters);
        }
        log_scale -= log(row.norms()[col + 1]);
        if (col < bonds && threadIdx.x == 0)
            presents[row.in_line(col)] = present, bond_logs[row.in_line(col)] = log_scale;
        for (int k = 0; k < (col < bonds ? width : 0); k++) {
            const Index hop = ((col * local_states + state) * local_states + row.state(col + 1)) * width + k;
            const double tried = exists[hop] ? row.try_states(col, firsts[hop], seconds[hop]) : 0;
            if (threadIdx.x == 0) changed[row.in_line(col) * width + k] = tried;
        }
        log_scale += log(row.leave(col, state));
    }
}
