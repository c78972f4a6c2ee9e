"""What kernels run on: the compiler and its cache, the interpreter, vectors and threads."""
