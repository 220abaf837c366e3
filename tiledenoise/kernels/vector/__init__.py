"""The toolkit that kernels are written in: a vector type, and how it is compiled and cached."""
