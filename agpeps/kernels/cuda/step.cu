// What a fit and a strip share: the step over a site, and the work between the products. `kernels.sites` has the
// picture.
//
// All threads of a block make the same calls with the same arguments. Each function ends in a barrier, so that the next
// one may read or overwrite anything.

typedef long long Index;

const int PIECE = Piece<Real>::SIZE;
const double LEAST_SQUARE = sizeof(Real) == sizeof(float) ? 1e-75 : 1e-300;

// The sum of one number from each thread.
__device__ double block_sum(double value) {
    double* by_warp = reinterpret_cast<double*>(shared_space);
    #pragma unroll
    for (int half = WARP / 2; half > 0; half /= 2) value += __shfl_xor_sync(WHOLE_WARP, value, half);
    if (threadIdx.x % WARP == 0) by_warp[threadIdx.x / WARP] = value;
    __syncthreads();
    double total = 0;
    for (int warp = 0; warp < blockDim.x / WARP; warp++) total += by_warp[warp];
    __syncthreads();
    return total;
}

// Join two environments at the same cut. In double precision no square of a tiny number is lost.
__device__ __noinline__ double overlap(const Real* left, const Real* right, int size) {
    double total = 0;
    #pragma unroll 4
    for (int i = threadIdx.x * PIECE; i < size; i += blockDim.x * PIECE) {
        const Piece<Real> first = load(left + i), second = load(right + i);
        #pragma unroll
        for (int j = 0; j < PIECE; j++) total += double(first.at[j]) * second.at[j];
    }
    return block_sum(total);
}

// Scale to norm 1, and return the norm. An array whose norm underflows becomes zero, and counts as of norm 1.
__device__ __noinline__ double normalise(Real* array, int size) {
    const double square = overlap(array, array, size), norm = square < LEAST_SQUARE ? 1 : sqrt(square);
    const Real factor = square < LEAST_SQUARE ? 0 : 1 / norm;
    for (int i = threadIdx.x * PIECE; i < size; i += blockDim.x * PIECE) {
        Piece<Real> piece = load(array + i);
        #pragma unroll
        for (int j = 0; j < PIECE; j++) piece.at[j] *= factor;
        store(array + i, piece);
    }
    __syncthreads();
    return norm;
}

// target[sector] = source[sector + shift] signs, where `signs` is as long as a sector.
__device__ __noinline__ void copy_sectors(
    Real* __restrict__ target, const Real* __restrict__ source, int N, int shift, const Real* __restrict__ signs,
    int size
) {
    #pragma unroll 4
    for (int i = threadIdx.x * PIECE; i < N * size; i += blockDim.x * PIECE) {
        Piece<Real> piece = load(source + (i + shift * size) % (N * size));
        const Piece<Real> factors = load(signs + i % size);
        #pragma unroll
        for (int j = 0; j < PIECE; j++) piece.at[j] *= factors.at[j];
        store(target + i, piece);
    }
    __syncthreads();
}

// A step without its target: opened = site (environment source). The product in brackets is made and used slab by slab.
__device__ __noinline__ void open_site(
    const int* tables, int spread_number, int absorb_number, const Real* environment, const Real* source,
    const Real* site, Real* spare, Real* opened
) {
    __builtin_assume(__isGlobal(tables) && __isGlobal(environment) && __isGlobal(source));
    __builtin_assume(__isGlobal(site) && __isGlobal(spare) && __isGlobal(opened));
    const Product spread = product_of(tables, spread_number), absorb = product_of(tables, absorb_number);
    Desk desk;
    Real* slab = desk.room<SLABS>(spare, spread.c_size);
    const int* spread_plan = desk.copy<SITES>(tables + spread.plan, spread.plan_size);
    const int* absorb_plan = desk.copy<SITES>(tables + absorb.plan, absorb.plan_size);
    site = desk.copy<SITES>(site + absorb.a_start, absorb.a_size);
    source = desk.copy<SOURCES>(source, spread.b_size);
    environment = desk.copy<ALL>(environment, spread.a_size);
    desk.wait();
    for (int number = 0; number < spread.slabs; number++) {
        run<MULTIPLY_PIECES>(spread_plan, spread, environment + number * spread.slab_step, source, slab);
        run<ABSORB>(absorb_plan, absorb, site, slab, opened + number * absorb.slab_step);
    }
}

// The sum of n - q over the sites left of a cut.
struct Passed {
    int label, parity;
};

// A row's program and elements, with the states and the scratch space of this block's walker.
struct Row {
    const int* tables;
    const Real *constants, *blocks;
    const Index* states;  // [col, walker]
    Real* scratch;
    int N, cols;

    __device__ Row(const int* tables, const Real* constants, const Real* blocks, const Index* states, Real* scratch)
        : tables(tables),
          constants(constants),
          blocks(blocks),
          states(states),
          scratch(scratch + Index(blockIdx.x) * header().scratch_size),
          N(header().N),
          cols(header().cols) {}

    __device__ const Header& header() const { return header_of(tables); }
    __device__ const Face& rightwards(int col) const {
        return reinterpret_cast<const Face*>(tables + header().rightwards)[col];
    }
    __device__ const Face& leftwards(int col) const {
        return reinterpret_cast<const Face*>(tables + header().leftwards)[col];
    }

    __device__ Real* opened() const { return scratch + header().opened; }
    __device__ Real* spare() const { return scratch + header().spare; }
    __device__ Real* environment(int slot) const {
        return scratch + header().environments + slot * header().environment_size;
    }
    __device__ Real* tensor(int slot) const { return scratch + header().tensors + slot * header().tensor_size; }

    // The place of this walker in line `line` of an array [line, walker].
    __device__ static Index in_line(int line) { return Index(line) * gridDim.x + blockIdx.x; }
    __device__ int state(int col) const { return states[in_line(col)]; }

    // What has passed the cut on the other side of a site: with `sign` 1 the right one, and with -1 the left one.
    __device__ Passed across(Passed passed, int col, int state, int sign = 1) const {
        const int* excess = tables + leftwards(col).excess + 2 * state;
        return {(passed.label + N + sign * excess[0]) % N, passed.parity ^ excess[1]};
    }

    __device__ Passed past_the_row() const {
        Passed passed = {0, 0};
        for (int col = 0; col < cols; col++) passed = across(passed, col, state(col));
        return passed;
    }

    __device__ void open(const Face& face, int state, const Real* behind, const Real* source) const {
        open_site(tables, face.spread, face.absorb + state, behind, source, blocks + face.blocks, spare(), opened());
    }

    // Finish the step that `open` has begun.
    __device__ void close(const Face& face, const Real* target, Real* ahead) const {
        run_number<MULTIPLY_PIECES, COPY_A_AND_QUEUE_B>(tables, face.close, target, opened(), ahead);
    }
};
