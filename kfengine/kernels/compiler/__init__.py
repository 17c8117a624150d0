"""Turns a family's source into machine code. It runs in a process of its own, the only one to import Numba.

Numba's front end gives LLVM IR for each kernel. That is linked once, wrapped for Python, and optimized once.
"""
