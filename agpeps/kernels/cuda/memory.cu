// Moving numbers between the card's main memory, a block's shared memory and registers.
//
// A read from main memory takes some twenty times as long as one from shared memory, and a block has too few threads
// to hide that. So a product first copies what it will read often, all at once. SHARES says how much of it there is
// room for: see `occupancy.Shares`.

const int WARP = 32;
const unsigned WHOLE_WARP = 0xffffffff;

// The 16 bytes that one instruction loads or stores.
template <class T>
struct alignas(16) Piece {
    static const int SIZE = 16 / sizeof(T);
    T at[SIZE];
};

template <class T>
__device__ __forceinline__ Piece<T> load(const T* place) {
    return *reinterpret_cast<const Piece<T>*>(place);
}

template <class T>
__device__ __forceinline__ void store(T* place, Piece<T> piece) {
    *reinterpret_cast<Piece<T>*>(place) = piece;
}

// Begin to copy a piece from main to shared memory. Cards before the A100 wait for it here.
template <class T>
__device__ __forceinline__ void fetch(T* place, const T* source) {
#if __CUDA_ARCH__ >= 800
    const unsigned address = __cvta_generic_to_shared(place);
    asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"(address), "l"(source) : "memory");
#else
    store(place, load(source));
#endif
}

// Make one group of this thread's new fetches, and wait until no more than the last `OPEN` groups are under way.
template <int OPEN>
__device__ __forceinline__ void await_fetches() {
#if __CUDA_ARCH__ >= 800
    asm volatile("cp.async.commit_group; cp.async.wait_group %0;" ::"n"(OPEN) : "memory");
#endif
}

// Its first SUMS_BYTES serve `block_sum`, and the rest a `Desk`.
extern __shared__ Piece<double> shared_space[];

// Hands out the shared memory, from its start. What it holds lasts until the next desk is used.
struct Desk {
    char* free = reinterpret_cast<char*>(shared_space) + SUMS_BYTES;

    // Room for `size` numbers, in whole pieces. If SHARES is below `FROM`, that is the `spare` in main memory.
    template <int FROM, class T>
    __device__ __forceinline__ T* room(T* spare, int size) {
        if (SHARES < FROM) return spare;
        T* place = reinterpret_cast<T*>(free);
        free += size * int(sizeof(T));
        return place;
    }

    // A copy of `array`, or else the array itself. It may be read after `wait`.
    template <int FROM, class T>
    __device__ __forceinline__ const T* copy(const T* array, int size) {
        if (SHARES < FROM) return array;
        T* place = room<FROM, T>(nullptr, size);
        const int SIZE = Piece<T>::SIZE;
        #pragma unroll 1
        for (int i = threadIdx.x * SIZE; i < size; i += blockDim.x * SIZE) fetch(place + i, array + i);
        return place;
    }

    __device__ __forceinline__ void wait() const {
        if (SHARES < SITES) return;
        await_fetches<0>();
        __syncthreads();
    }
};

// The COUNT pieces that one thread reads in each turn of a loop. `places(turn, sources)` finds their addresses.
// If it IS_QUEUED, they pass through the `queue` in shared memory, and are fetched before they are due. Registers
// would not do for that, as the compiler moves each load down to its first use.
template <bool IS_QUEUED, int COUNT, class T, class Places>
struct Stream {
    T* queue;  // [QUEUED_TURNS, COUNT, thread, piece]
    int turns;
    Places places;

    __device__ __forceinline__ Stream(T* queue, int turns, Places places) : queue(queue), turns(turns), places(places) {
        if constexpr (IS_QUEUED)
            for (int turn = 0; turn < QUEUED_TURNS - 1; turn++) ask(turn);
    }

    __device__ __forceinline__ T* slot(unsigned turn, int number) const {
        return queue + ((turn % QUEUED_TURNS * COUNT + number) * blockDim.x + threadIdx.x) * Piece<T>::SIZE;
    }

    __device__ __forceinline__ void ask(int turn) const {
        if (turn < turns) {
            const T* sources[COUNT];
            places(turn, sources);
            #pragma unroll
            for (int number = 0; number < COUNT; number++) fetch(slot(turn, number), sources[number]);
        }
        await_fetches<QUEUED_TURNS - 1>();
    }

    __device__ __forceinline__ void read(int turn, Piece<T>* pieces) const {
        const T* sources[COUNT];
        if constexpr (IS_QUEUED)
            ask(turn + QUEUED_TURNS - 1);
        else
            places(turn, sources);
        #pragma unroll
        for (int number = 0; number < COUNT; number++)
            pieces[number] = load(IS_QUEUED ? slot(turn, number) : sources[number]);
    }
};
