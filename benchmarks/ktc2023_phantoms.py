"""Made-up targets for the water tank, harder than the training ones, with the errors of the real device."""

from mpi4py import MPI  # noqa: F401 (DOLFINx needs it loaded first)

import dolfinx
import numpy as np
import scipy.ndimage

from benchmarks.ktc2023_rules import instrument, tank


def shape(z, rng):
    """Return a random shape within about the unit disc. Five of the eight kinds are not convex."""
    x, y, r, angle = z.real, z.imag, np.abs(z), np.angle(z)
    width, n = rng.uniform(0.25, 0.38), rng.integers(3, 6)
    shapes = [
        lambda: r < 0.8,
        lambda: np.hypot(x, y / rng.uniform(0.45, 0.8)) < 1,
        lambda: r * np.cos(angle % (2 * np.pi / n) - np.pi / n) < np.cos(np.pi / n),  # a polygon
        lambda: (np.minimum(abs(x), abs(y)) < 0.8 * width) & (r < 1),  # a cross
        lambda: (np.maximum(abs(x), abs(y)) < 0.75) & (np.minimum(x, y) < 2 * width - 0.75),  # L
        lambda: (r < 1) & (r > 1 - 1.6 * width) & (abs(angle) > rng.uniform(0.6, 1.4)),  # C
        lambda: (np.maximum(abs(x), abs(y)) < 0.8) & ((abs(x) < width) | (y > 0.8 - 2 * width)),  # T
        lambda: r < 0.72 + 0.28 * np.cos(n * angle),  # a star
    ]
    return rng.choice(shapes)()


def phantom(rng):
    """Return a class image of one to four objects that touch neither each other nor the wall."""
    classes = np.zeros((256, 256), dtype=np.uint8)
    for _ in range(rng.choice([1, 2, 2, 3, 3, 4])):
        room = (np.abs(tank.PIXELS) < 0.9) & ~scipy.ndimage.maximum_filter(classes > 0, 15)
        for _ in range(60):
            place, turn = np.exp(2j * np.pi * rng.random(2))
            inside = shape((tank.PIXELS - 0.7 * np.sqrt(rng.random()) * place) * turn / rng.uniform(0.22, 0.5), rng)
            if room[inside].all():
                classes[inside] = rng.choice([1, 2], p=[0.58, 0.42])
                break
    return classes


def simulate(currents, seeds):
    """Yield the truth and the voltages of the empty tank and of the target, from a mesh 2.5 times as fine."""
    space = dolfinx.fem.functionspace(tank.make_mesh(384, 0.018), ("DG", 0))
    resistance = tank.resistance_model(space)
    empty = resistance(np.log(tank.WATER))
    for seed in seeds:
        rng = np.random.default_rng(seed)
        classes = phantom(rng)
        logs = np.log(tank.WATER * rng.uniform(0.98, 1.09) * np.array([1, 0.005, rng.uniform(12, 100)]))[classes]
        target = resistance(lambda x, logs=logs: logs[(128 * (1 - x[1])).astype(int), (128 * (1 + x[0])).astype(int)])
        yield classes, *measure(currents, empty, target, rng)


def measure(currents, empty, target, rng):
    """Return the voltages that a device with random faults reads for two resistance matrices."""

    def draw(errors):
        return sum(rng.normal(size=(len(currents), 1)) * error for error in errors)

    before, after = (instrument.lasting_errors(currents, resistance) for resistance in (empty, target))
    electronics, contacts = (rng.normal(size=len(effects)) for effects in before)
    gains = instrument.GAIN_SPREAD * electronics[:32]
    drifted = contacts + instrument.DRIFT * rng.normal(size=len(contacts))
    both = draw(instrument.repeatable_errors(currents, gains))

    def read(resistance, effects, causes):
        errors = np.tensordot(np.concatenate(causes), np.concatenate(effects), 1) + both
        return currents @ resistance @ instrument.CHANNELS.T + errors + rng.normal(0, 8e-5, both.shape)

    passing = draw(instrument.passing_errors(currents, target, gains))
    return read(empty, before, [electronics, contacts]), read(target, after, [electronics, drifted]) + passing
