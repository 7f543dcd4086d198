// The matrix products, in which all arithmetic of note happens. `compiled.records.PART` defines their two kinds, and
// `bands.py` cuts each into the *plan* that is read here.
//
// A *tile* is one piece of columns of one band of rows, and is summed in registers. All threads of a block share a
// product's tiles, and wait for each other at its end.

// A program's tables begin with a header, which says where its records lie among them.
__device__ __forceinline__ const Header& header_of(const int* tables) {
    return *reinterpret_cast<const Header*>(tables);
}

__device__ __forceinline__ Product product_of(const int* tables, int number) {
    return reinterpret_cast<const Product*>(tables + header_of(tables).products)[number];
}

// tile / cols, without a division.
__device__ __forceinline__ unsigned band_of(const Product& product, unsigned tile) {
    return 2ull * tile * unsigned(product.inverse_cols) >> 32;
}

// The second reads A in whole pieces, and the third also wraps the offsets in C around.
enum Kind { MULTIPLY, MULTIPLY_PIECES, ABSORB, DOT };

// C[row, piece] = sum over k of A[row, k] B[k, piece]. With TERMS above 1, so many k lie side by side in A.
template <Kind KIND, bool IS_QUEUED, int HEIGHT, class T>
__device__ __forceinline__ void multiply_tiles(
    const int* plan, const Product& product, const T* a, const T* b, T* c, T* queue
) {
    const int SIZE = Piece<T>::SIZE, TERMS = KIND == MULTIPLY ? 1 : SIZE;
    struct alignas(TERMS * sizeof(int)) Lines {
        int start[TERMS];
    };
    const unsigned cols = product.cols, tiles = product.bands * cols;
    #pragma unroll 1
    for (unsigned tile = threadIdx.x; tile < tiles; tile += blockDim.x) {
        const int number = band_of(product, tile), col = tile - number * cols;
        const Band& band = reinterpret_cast<const Band*>(plan)[number];
        const int a_step = TERMS > 1 ? band.a_piece : band.a_term, c_col = plan[band.c_cols + col];
        const Lines* b_lines = reinterpret_cast<const Lines*>(plan + band.b_lines);
        const T *b_piece = b + col * SIZE, *a_terms = a;
        const auto places = [=](int turn, const T** sources) {
            const Lines lines = b_lines[turn];
            #pragma unroll
            for (int term = 0; term < TERMS; term++) sources[term] = b_piece + lines.start[term];
        };
        const Stream<IS_QUEUED, TERMS, T, decltype(places)> stream(queue, unsigned(band.depth) / TERMS, places);
        int a_rows[HEIGHT];
        #pragma unroll
        for (int row = 0; row < HEIGHT; row++) a_rows[row] = band.a_rows[row];
        Piece<T> sums[HEIGHT] = {};
        #pragma unroll 1
        for (int turn = 0; turn < stream.turns; turn++, a_terms += a_step) {
            Piece<T> lines[TERMS];
            stream.read(turn, lines);
            #pragma unroll
            for (int row = 0; row < HEIGHT; row++) {
                const Piece<T> factors = TERMS > 1 ? load(a_terms + a_rows[row]) : Piece<T>{{a_terms[a_rows[row]]}};
                #pragma unroll
                for (int term = 0; term < TERMS; term++)
                    #pragma unroll
                    for (int j = 0; j < SIZE; j++) sums[row].at[j] += factors.at[term] * lines[term].at[j];
            }
        }
        int c_rows[HEIGHT];
        #pragma unroll
        for (int row = 0; row < HEIGHT; row++) c_rows[row] = band.c_rows[row];
        #pragma unroll
        for (int row = 0; row < HEIGHT; row++) {
            const unsigned place = c_rows[row] + c_col;
            if (c_rows[row] >= 0) store(c + (KIND == ABSORB ? min(place, place - product.c_period) : place), sums[row]);
        }
    }
    __syncthreads();
}

// C[row, col] = sum over k of A[row, k] B[col, k]. As many neighbouring threads as a tile has columns share out its k,
// so that they read memory side by side. Then they trade their sums, until each has the whole of one column.
template <bool IS_QUEUED, int HEIGHT, class T>
__device__ __forceinline__ void dot_tiles(
    const int* plan, const Product& product, const T* a, const T* b, T* c, T* queue
) {
    const int SIZE = Piece<T>::SIZE, STRIDE = SIZE * SIZE, share = threadIdx.x % SIZE;
    const unsigned cols = product.cols, tiles = product.bands * cols;
    #pragma unroll 1
    for (unsigned first = threadIdx.x / WARP * WARP; first < tiles * SIZE; first += blockDim.x) {
        const unsigned tile = (first + threadIdx.x % WARP) / SIZE;
        const int number = band_of(product, min(tile, tiles - 1)), col = (tile - number * cols) * SIZE;
        const Band& band = reinterpret_cast<const Band*>(plan)[number];
        // A thread without a tile has no terms, but must still trade with its warp.
        const int width = band.cols - col, turns = width > 0 ? (band.depth - share + SIZE - 1) / SIZE : 0;
        int a_rows[HEIGHT], b_lines[SIZE];
        #pragma unroll
        for (int row = 0; row < HEIGHT; row++) a_rows[row] = band.a_rows[row];
        #pragma unroll
        for (int j = 0; j < SIZE; j++) b_lines[j] = plan[band.b_lines + min(col + j, band.cols - 1)];
        const auto places = [=](int turn, const T** sources) {
            #pragma unroll
            for (int j = 0; j < SIZE; j++) sources[j] = b + (b_lines[j] + share * SIZE) + turn * STRIDE;
        };
        const Stream<IS_QUEUED, SIZE, T, decltype(places)> stream(queue, turns, places);
        const T* a_terms = a + share * SIZE;
        T sums[HEIGHT][SIZE] = {};
        #pragma unroll 1
        for (int turn = 0; turn < turns; turn++, a_terms += STRIDE) {
            Piece<T> lines[SIZE];
            stream.read(turn, lines);
            #pragma unroll
            for (int row = 0; row < HEIGHT; row++) {
                const Piece<T> factors = load(a_terms + a_rows[row]);
                #pragma unroll
                for (int term = 0; term < SIZE; term++)
                    #pragma unroll
                    for (int j = 0; j < SIZE; j++) sums[row][j] += factors.at[term] * lines[j].at[term];
            }
        }
        #pragma unroll
        for (int half = SIZE / 2; half > 0; half /= 2)
            #pragma unroll
            for (int row = 0; row < HEIGHT; row++)
                #pragma unroll
                for (int j = 0; j < half; j++) {
                    const T low = sums[row][j], high = sums[row][j + half];
                    sums[row][j] =
                        (share & half ? high : low) + __shfl_xor_sync(WHOLE_WARP, share & half ? low : high, half);
                }
        if (share < width) {
            T* column = c + plan[band.c_cols + col + share];
            int c_rows[HEIGHT];
            #pragma unroll
            for (int row = 0; row < HEIGHT; row++) c_rows[row] = band.c_rows[row];
            #pragma unroll
            for (int row = 0; row < HEIGHT; row++)
                if (c_rows[row] >= 0) column[c_rows[row]] = sums[row][0];
        }
    }
    __syncthreads();
}

template <Kind KIND, bool IS_QUEUED = false, int HEIGHT = TALLEST, class T>
__device__ __forceinline__ void run(
    const int* plan, const Product& product, const T* a, const T* b, T* c, T* queue = nullptr
) {
    if constexpr (HEIGHT > HEIGHT_STEP)
        if (product.height < HEIGHT) return run<KIND, IS_QUEUED, HEIGHT - HEIGHT_STEP>(plan, product, a, b, c, queue);
    if constexpr (KIND == DOT)
        dot_tiles<IS_QUEUED, HEIGHT>(plan, product, a, b, c, queue);
    else
        multiply_tiles<KIND, IS_QUEUED, HEIGHT>(plan, product, a, b, c, queue);
}

// What a product does about A and B, if they lie in main memory and there is room.
enum Reading { READ_BOTH, COPY_A, COPY_A_AND_QUEUE_B };

// A product of arrays in main memory, compiled once for all its callers.
template <Kind KIND, Reading READING>
__device__ __noinline__ void run_number(const int* tables, int number, const Real* a, const Real* b, Real* c) {
    __builtin_assume(__isGlobal(tables) && __isGlobal(a) && __isGlobal(b) && __isGlobal(c));
    const Product product = product_of(tables, number);
    Desk desk;
    const int* plan = desk.copy<SITES>(tables + product.plan, product.plan_size);
    if constexpr (READING != READ_BOTH) a = desk.copy<SITES>(a, product.a_size);
    desk.wait();
    Real* queue = desk.room<SITES, Real>(nullptr, 0);
    run<KIND, READING == COPY_A_AND_QUEUE_B && SHARES >= SITES>(plan, product, a, b, c, queue);
}
