// The arrays that a Numba function makes on a GPU. This takes the place of numba-cuda's runtime.
//
// That one takes them from CUDA's heap, which is slow, has a size that is fixed for the process, and
// keeps the arrays of a thread that raised an error. Here each thread has an arena for one launch.
// The macro THREADS is the size of a block.

// An array's header, which Numba calls its MemInfo. Its data follow it.
struct alignas(32) Header {
    long long references;  // 0 if its room is free
    long long length;      // of its room with itself, in headers
};

struct Arena {
    Header* start;
    Header* unused;  // from here on, no room has been given out
    Header* end;
};

__shared__ Arena arenas[THREADS];

// Give this thread its arena. Numba's calling convention puts a result first.
extern "C" __device__ int begin_arena(int* result, long long address, long long bytes) {
    Header* start = reinterpret_cast<Header*>(address);
    arenas[threadIdx.x] = {start, start, start + bytes / sizeof(Header)};
    *result = 0;
    return 0;
}

// Return the first room that holds so many bytes, or null. Numba aligns to 32 bytes at most.
extern "C" __device__ Header* NRT_MemInfo_alloc_aligned(unsigned long long bytes, unsigned) {
    Arena& arena = arenas[threadIdx.x];
    long long length = 2 + bytes / sizeof(Header);
    Header* room = arena.start;  // where the latest run of free rooms begins
    Header* next = room;
    while (next < arena.unused && next - room < length) {
        bool is_taken = next->references > 0;
        next += next->length;
        if (is_taken) room = next;
    }
    if (next == arena.unused) {
        if (arena.end - room < length) return nullptr;
        arena.unused = room + length;
    } else if (next - room > length) {
        room[length] = {0, next - room - length};
    }
    *room = {1, length};
    return room;
}

extern "C" __device__ void* NRT_MemInfo_data_fast(Header* header) { return header + 1; }

// The arrays that a kernel is given have no header.
extern "C" __device__ void NRT_incref(Header* header) {
    if (header) header->references++;
}

extern "C" __device__ void NRT_decref(Header* header) {
    if (header) header->references--;
}

// Room without an array, as for the copy that an assignment between overlapping slices needs.
extern "C" __device__ void* NRT_Allocate(unsigned long long bytes) {
    Header* header = NRT_MemInfo_alloc_aligned(bytes, sizeof(Header));
    return header ? header + 1 : nullptr;
}

extern "C" __device__ void NRT_Free(void* data) {
    if (data) NRT_decref(static_cast<Header*>(data) - 1);
}
