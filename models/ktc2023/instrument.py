"""The errors of the measuring device, which are a hundred times its noise, but have few causes.

Each cause is a circuit element, whose effect on the voltages follows, to first order, from the tank's resistance
matrix. Their lasting part is fitted to the empty tank and taken out of the data. Their drift, and errors that change
from one pattern to the next, make up the noise covariance. The sizes are rounded maximum-likelihood estimates from
the empty tank and the four training targets. Units are V, mA, kOhm and mS.
"""

import numpy as np
import scipy.linalg

import inversion

CURRENT = 1.467  # the files state 1.41 to 1.51 by source, but the voltages show that all sources give about this
DRIFT = 0.07  # of a contact, relative to its spread between electrodes
GAIN_SPREAD = 0.008

_unit = np.eye(32)
CHANNELS = (_unit - np.roll(_unit, 1, axis=1))[:31]
_GAPS, _ACROSS = _unit - np.roll(_unit, 1, axis=1), np.roll(_unit, -1, axis=1) - np.roll(_unit, 1, axis=1)


def lasting_errors(currents, resistance):
    """Return the effects of one standard deviation of each cause, with shape (cause, pattern, channel).

    The first array is for the electronics and starts with the 32 gains; the second is for the contacts, which drift.
    """

    def each(by_pattern, by_channel):
        return by_pattern.T[:, :, None] * by_channel[:, None, :]

    def alone_and_together(effects, alone, together):
        return np.concatenate([alone * effects, together * effects.sum(axis=0, keepdims=True)])

    potentials, response, sinks = currents @ resistance, resistance @ CHANNELS.T, currents.argmin(axis=1)
    voltages, above_sink = potentials @ CHANNELS.T, potentials - np.take_along_axis(potentials, sinks[:, None], 1)
    to_ground = response[:, None, :] - response[sinks]
    electronics = [
        GAIN_SPREAD * each(above_sink, CHANNELS.T),  # the gain of each electrode's amplifier
        alone_and_together((currents.T[::2, :, None] > 0) * voltages, 0.005, 0.1),  # the current of each source
    ]
    contacts = [
        alone_and_together(each(currents, CHANNELS.T)[::2], 0.008, 0.05),  # resistance in series
        alone_and_together(above_sink.T[:, :, None] * to_ground, 0.0013, 0.0003),  # conductance to ground
        0.001 * to_ground,  # a constant current to ground
        alone_and_together(each(potentials @ _GAPS.T, _GAPS @ response), 0.01, 0.02),  # conductance over a gap
        alone_and_together(each(potentials @ _ACROSS.T, _ACROSS @ response), 0.00065, 0.0015),  # past an electrode
        0.002 * (each(potentials @ _ACROSS.T, CHANNELS.T) + each(currents, _ACROSS @ response)),  # its position
    ]
    return np.concatenate(electronics), np.concatenate(contacts)


def repeatable_errors(currents, gains):
    """Return the errors of single patterns that are the same in every measurement, with shape (pattern, channel)."""
    return [0.0046 * (currents < 0) @ CHANNELS.T, 0.0045 * CHANNELS[:, 30], 0.024 * CHANNELS @ gains]


def passing_errors(currents, resistance, gains):
    """Return the errors of single patterns that change with the target."""
    response = resistance @ CHANNELS.T
    return [
        0.0007 * currents @ response,  # the current depends on the load
        0.0008 * (currents > 0) @ CHANNELS.T,  # the voltage at the source
        0.0012 * response[currents.argmin(axis=1)],  # some current bypasses the sink
        0.01 * CHANNELS[:, 30],  # electrode 31 is faulty
        0.012 * CHANNELS @ gains,  # the common mode shows through unequal gains
    ]


class Instrument:
    """The device as calibrated on the empty tank.

    Args:
        currents: The patterns that were measured, one to a row.
        channels: Which of the 31 channels were.
        reference: The empty tank's voltages for these patterns and channels.
        empty: The empty tank's resistance matrix in the model.

    Attributes:
        patterns: A basis of the currents. `difference` returns data for these.
    """

    def __init__(self, currents, channels, reference, empty):
        self.currents, self.channels, self.reference = currents, channels, reference
        self.patterns = scipy.linalg.orth(currents.T).T
        self.empty_errors = np.concatenate(lasting_errors(currents, empty))[:, :, channels]
        residual, self.gains = reference - currents @ empty @ CHANNELS[channels].T, np.zeros(32)
        for _ in range(2):  # the common mode's effect is known only once the gains are
            whiten = self._whitening(repeatable_errors(currents, self.gains), 2e-4)
            effects = whiten(self.empty_errors)
            self.causes = _ridge(effects, effects @ whiten(residual[None])[0])
            self.gains = GAIN_SPREAD * self.causes[:32]

    def difference(self, voltages, resistance, noise):
        """Return what an ideal device would have measured for `patterns`, minus the same for the empty tank.

        This is the generalised least-squares fit to all measured patterns, so it loses no information.

        Args:
            resistance: The best estimate so far of the target's resistance matrix.
            noise: The standard deviation of independent errors, which includes what that estimate gets wrong.
        """
        electronics, contacts = (e[:, :, self.channels] for e in lasting_errors(self.currents, resistance))
        errors = np.tensordot(self.causes, np.concatenate([electronics, contacts]) - self.empty_errors, 1)
        whiten = self._whitening(passing_errors(self.currents, resistance, self.gains), noise)
        copies = np.kron(self.patterns @ self.currents.T, np.eye(voltages.shape[1])).reshape(-1, *voltages.shape)
        signal, drift = whiten(copies), whiten(DRIFT * contacts)
        measured, overlap = whiten((voltages - self.reference - errors)[None])[0], drift @ signal.T
        explained = _ridge(drift, overlap).T
        covariance = np.linalg.inv(signal @ signal.T - explained @ overlap)
        values = covariance @ (signal @ measured - explained @ (drift @ measured))
        return inversion.Measurements(values, covariance=(covariance + covariance.T) / 2)

    def _whitening(self, errors, noise):
        """Return the map that makes errors within each pattern independent, for a stack of data sets."""
        shapes = np.stack(np.broadcast_arrays(*errors), axis=2)[:, self.channels]
        covariances = shapes @ shapes.transpose(0, 2, 1) + noise**2 * np.eye(shapes.shape[1])
        factors = np.linalg.inv(np.linalg.cholesky(covariances))
        return lambda data: (factors @ data.transpose(1, 2, 0)).reshape(-1, len(data)).T


def _ridge(rows, right):
    return scipy.linalg.solve(rows @ rows.T + np.eye(len(rows)), right, assume_a="pos")
