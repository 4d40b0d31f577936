"""Meshes, measurements, results and checkpoints on disk."""
