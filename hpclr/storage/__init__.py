"""HDF5 files that all ranks write together: the layer under results, and checkpoints."""
