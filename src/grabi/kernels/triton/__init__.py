"""The fast back end for GPUs. No kernel adds floats atomically, so runs are bit-reproducible."""
