"""The solver-free route: Numba kernels on bare arrays.

Needs are in kW·slots here. Vehicle v owns entries `pointer[v]` to `pointer[v + 1]` of `power` and `limit`,
which stand for the slots from `first[v]` on.
"""
