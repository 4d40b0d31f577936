"""Real and imaginary parts of UFL expressions, against NumPy's complex numbers."""

import numpy as np
import ufl

from inversion.fem.complex_forms import expression_parts


def test_the_modulus_of_a_tensor_is_that_of_each_entry():
    entries = [[3 + 4j, -2.0], [1j, 1 - 1j]]
    real, imaginary = expression_parts(abs(ufl.as_matrix(entries)))
    np.testing.assert_allclose([[real[i, j](()) for j in range(2)] for i in range(2)], np.abs(entries))
    assert imaginary == ufl.zero(2, 2)
