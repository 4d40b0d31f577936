"""Wavelet filters, the distributed transform on a dyadic grid, and the map from that grid to a mesh."""
