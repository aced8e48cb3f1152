"""Where arrays live and kernels run: the host's CPU, or an NVIDIA GPU.

    device     `Device`: the operations that drawing and summing need, as the CPU does them
    gpu        `Gpu`: the same operations by CuPy and the kernels in `cuda/`
    fourier    the GPU's sums of Fourier series
    recursion  the GPU's products with a `Factor`
    card       a GPU's memory, its copies of the host's matrices, and its compiled programs
    program    how the files in `cuda/` are compiled and launched
    numba_cuda a user's Numba function as a GPU's kernel
    choice     from a name or an array to its device

Code in other folders is written once for both. It asks a device for the operations here, and leaves
the rest to NumPy's functions, which hand a CuPy array on to CuPy. It makes a new array beside an
existing one with `like=`.
"""
