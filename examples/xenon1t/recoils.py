"""Spin-independent WIMP scattering on nuclei in the standard halo model.

The formulas are those of J. D. Lewin and P. F. Smith, Astropart. Phys. 6 (1996) 87.
"""

import numpy as np
from scipy import constants
from scipy.special import erf, spherical_jn

XENON = 131.293  # its mean mass number
NUCLEON = 0.9315  # GeV
HBAR_C = 0.19733  # GeV fm
LIGHT = constants.c / 1000  # km/s
DENSITY = 0.3  # GeV/cm3
V_0, V_ESCAPE = 220.0, 544.0  # km/s
# Over a year: the Sun's motion through the halo, and the Earth's orbit in quadrature.
V_EARTH = np.linalg.norm([11.1, V_0 + 12.2, 7.3, 29.8])


def recoil_rate(energy, mass, cross_section, mass_number=XENON):
    """Recoils per keV, tonne and year at `energy` (keV), for a WIMP `mass` in GeV.

    `cross_section` is per nucleon, in cm2.
    """
    nucleus = mass_number * NUCLEON
    momentum = np.sqrt(2 * nucleus * energy * 1e-6)
    slowest = LIGHT * momentum / (2 * reduced(mass, nucleus))
    amplitude = mass_number * helm(momentum / HBAR_C, mass_number)
    strength = cross_section * (amplitude / reduced(mass, NUCLEON)) ** 2
    cm_per_second = 1e5 * LIGHT**2 * mean_inverse_speed(slowest)
    per_gev_squared_and_second = DENSITY / mass * strength * cm_per_second / 2
    gev_per_tonne = 1000 * constants.c**2 / (1e9 * constants.e)
    return per_gev_squared_and_second * 1e-6 * gev_per_tonne * constants.Julian_year


def reduced(first, second):
    return first * second / (first + second)


def helm(wave_number, mass_number):
    """The nuclear form factor, at a momentum transfer in 1/fm."""
    half_density_radius, surface, skin = 1.23 * mass_number ** (1 / 3) - 0.6, 0.52, 0.9
    radius = np.sqrt(half_density_radius**2 + 7 / 3 * (np.pi * surface) ** 2 - 5 * skin**2)
    phase = wave_number * radius
    return 3 * spherical_jn(1, phase) / phase * np.exp(-((wave_number * skin) ** 2) / 2)


def mean_inverse_speed(slowest):
    """The average of 1/v, in s/km, over a truncated Maxwellian; WIMPs below `slowest` count 0."""
    earth, escape = V_EARTH / V_0, V_ESCAPE / V_0
    low, high = (np.minimum(slowest / V_0 + shift, escape) for shift in (-earth, earth))
    cutoff = 2 / np.sqrt(np.pi) * np.exp(-(escape**2))
    norm = erf(escape) - escape * cutoff
    return np.maximum(erf(high) - erf(low) - (high - low) * cutoff, 0) / (2 * V_EARTH * norm)
