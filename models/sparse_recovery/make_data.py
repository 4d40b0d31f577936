"""Write a Gaussian matrix, a sparse signal and noisy data: `python make_data.py [ROWS COLUMNS NONZEROS]`."""

import sys
from pathlib import Path

import numpy as np

rows, columns, nonzeros = map(int, sys.argv[1:] or (64, 256, 10))
folder, sigma = Path(__file__).parent, 1e-3
random = np.random.default_rng(0)

matrix = random.standard_normal((rows, columns), dtype=np.float32)
signal = np.zeros(columns)
signal[random.choice(columns, nonzeros, replace=False)] = random.normal(scale=2, size=nonzeros)
values = matrix @ signal + sigma * random.standard_normal(rows)

np.save(folder / "matrix.npy", matrix)
np.savetxt(folder / "signal.txt", signal, fmt="%.10g")
table = np.column_stack([values, np.full(rows, sigma)])
np.savetxt(folder / "data.csv", table, fmt="%.10g", delimiter=",", header="value,sigma", comments="")
