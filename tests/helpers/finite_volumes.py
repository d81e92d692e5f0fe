"""Linear problems between walls by finite volumes, exact in time. It shares nothing with ours."""

from typing import NamedTuple

import numpy as np


class Axis(NamedTuple):
    """The operator (D u_x)_x / capacity - speed u_x, with a u + b u_x given at each end."""

    low: float
    high: float
    walls: tuple
    diffusivity: object
    speed: float = 0.0
    capacity: object = np.ones_like

    def centres(self, cells):
        return self.low + (np.arange(cells) + 0.5) * (self.high - self.low) / cells

    def matrices(self, cells):
        """The matrix on the cells' values, and that on the two walls' data."""
        x, h = self.centres(cells), (self.high - self.low) / cells
        # Each face's value and slope, from the cells' values and then the two data.
        value, slope = np.zeros((2, cells + 1, cells + 2))
        inner = np.arange(1, cells)
        value[inner, inner] = value[inner, inner - 1] = 0.5
        slope[inner, inner], slope[inner, inner - 1] = 1 / h, -1 / h
        for side, (a, b) in enumerate(self.walls):
            face, cell, gap = side * cells, side * (cells - 1), (side - 0.5) * h
            value[face, [cell, cells + side]] = np.array([b, gap]) / (a * gap + b)
            slope[face, [cell, cells + side]] = np.array([-a, 1]) / (a * gap + b)
        ends = np.concatenate([[self.low], x, [self.high]])
        between = ends[:-1, None] + np.diff(ends)[:, None] * (np.arange(64) + 0.5) / 64
        conductance = 1 / (1 / self.diffusivity(between)).mean(axis=1)
        whole = np.diff(conductance[:, None] * slope, axis=0) / self.capacity(x)[:, None]
        whole = (whole - self.speed * np.diff(value, axis=0)) / h
        return whole[:, :cells], whole[:, cells:]

    def reading(self, cells, points):
        """The matrix that interpolates at points on faces, and extrapolates to the walls."""
        faces = np.rint((np.array(points) - self.low) / (self.high - self.low) * cells).astype(int)
        found = np.zeros((len(points), cells))
        for row, face in zip(found, faces, strict=True):
            first = np.clip(face - 1, 0, cells - 2)
            row[first : first + 2] = first + 1.5 - face, face - first - 0.5
        return found


def grown(rates, time):
    """The integral of exp(rate s) from 0 to `time`."""
    rates = np.where(abs(rates * time) < 1e-12, 1e-12 / time, rates)
    return (np.exp(rates * time) - 1) / rates


def response(rates, signal, time):
    """The integral of exp(rate (time - s)) g(s), for g (constant, wave, frequency, jump, at)."""
    constant, wave, frequency, jump, at = signal
    turns = [
        (np.exp(z * time) - np.exp(rates * time)) / (z - rates)
        for z in np.array([1j, -1j]) * frequency
    ]
    found = constant * grown(rates, time) + wave * (turns[0] - turns[1]) / 2j
    return found + jump * grown(rates, time - at) if at < time else found


def covariance(rates, vectors, inverse, noise, time):
    """The covariance that a noise of the covariance matrix `noise` leaves."""
    modal = inverse @ noise @ inverse.T * grown(rates[:, None] + rates, time)
    return (vectors @ modal @ vectors.T).real


def extrapolated(solve, cells):
    return (4 * solve(2 * cells) - solve(cells)) / 3
