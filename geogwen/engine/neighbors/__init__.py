"""The rows around a target: the tree, and the kernels."""
