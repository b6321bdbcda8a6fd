"""Logs that come as named arrays: in memory, in HDF5 and .npz files, and in replay buffers.

Each reader makes an `ArrayLog`, settles where its episodes end, and opens it as a log table, whose
reader converts and checks the values. Axes: N episodes, S rows, D factors.
"""
