"""Draws from the prior (the paper's equation 3), with the noise of its likelihood (equation 1)."""

from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array
from ..algebra.problem import Problem
from ..algebra.solver import Solver
from ..algebra.torus import standard_normal


@dataclass(frozen=True)
class PriorDraw:
    """A draw from the prior: the field's ``white`` spectrum and values, and each image's noise."""

    white: Array
    field: Array
    fine_noise: Array
    coarse_noise: Array

    def data(self, problem: Problem) -> tuple[Array, Array]:
        """The fine (n,) and coarse (m,) data that this draw would give."""
        fine = self.field + self.fine_noise
        fine[problem.holes] = 0
        return fine, problem.weights @ self.field + self.coarse_noise


def draw_prior(rng: np.random.Generator, solver: Solver, noise: Array) -> PriorDraw:
    """Draw the field from its prior, and each image's noise with its variance in ``noise``."""
    problem = solver.problem
    torus = solver.torus
    white = torus.white_spectrum(rng)
    fine = standard_normal(rng, len(problem.fine), float(noise[0]) ** 0.5)
    fine[problem.holes] = 0
    coarse = standard_normal(rng, len(problem.coarse)) * np.sqrt(problem.per_row(noise))
    return PriorDraw(white, torus.inverse_transform(white, torus.amplitudes), fine, coarse)
