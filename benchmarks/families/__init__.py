"""A seeded family of well-posed problems of every kind, with independent references."""

from collections.abc import Callable

import numpy as np

from . import (
    dips,
    eigenproblems,
    elasticity,
    fits,
    manufactured,
    materials,
    narrow_features,
    networks,
    periodic_modes,
    point_sources,
    solids,
    value_features,
)
from .trial import Draw, Trial

Variant = Callable[[Draw], Trial]

# The variants of each kind, and how many of every 200 consecutive seeds each one gets.
KINDS: dict[str, dict[Variant, int]] = {
    "manufactured": {manufactured.any_kind: 32},
    "solid": {solids.drilled: 4, solids.coated: 2, solids.grooved: 2},
    "eigenproblem": {
        eigenproblems.interval: 3,
        eigenproblems.tapered_string: 1,
        eigenproblems.hinged_beam: 1,
        eigenproblems.potential_well: 1,
        eigenproblems.rectangle: 10,
        eigenproblems.disc: 4,
        eigenproblems.sector: 1,
        eigenproblems.triangle: 1,
    },
    "fit": {
        fits.oscillator: 2,
        fits.logistic: 2,
        fits.fin: 3,
        fits.diffusivity: 1,
        fits.absorbing_plate: 5,
        fits.cooled_disc: 3,
        fits.hidden_core: 2,
    },
    "materials": {
        materials.wall: 4,
        materials.laminate: 9,
        materials.inclusion: 7,
        materials.wedge: 2,
    },
    "elasticity": {
        elasticity.clamped_cantilever: 4,
        elasticity.loaded_beam: 7,
        elasticity.plate_with_a_hole: 5,
        elasticity.notch: 2,
    },
    "network": {
        networks.well_mixed: 9,
        networks.diffusing_chain: 3,
    },
    "dip": {
        dips.scalar: 3,
        dips.spiral: 2,
        dips.population: 2,
        dips.on_a_rod: 1,
        dips.on_a_plate: 2,
    },
    "periodic": {
        periodic_modes.ring: 4,
        periodic_modes.carried_round: 2,
        periodic_modes.torus: 6,
        periodic_modes.channel: 6,
    },
    "narrow": {
        narrow_features.spikes_on_a_line: 3,
        narrow_features.barrier: 1,
        narrow_features.pulse: 2,
        point_sources.spikes_in_the_plane: 9,
        narrow_features.bump: 3,
        narrow_features.line_source: 3,
        narrow_features.curved_front: 2,
        narrow_features.wall_layer: 3,
    },
    "values": {
        value_features.latent_heat: 3,
        value_features.conductivity_on_a_line: 2,
        value_features.conductivity_in_the_plane: 3,
        value_features.depletion: 1,
        value_features.uptake_in_a_slab: 2,
        value_features.uptake_in_a_disc: 2,
        value_features.rounded_corner: 1,
    },
}

_SLOTS = [
    (kind, variant)
    for kind, variants in KINDS.items()
    for variant, count in variants.items()
    for _ in range(count)
]
# A stride with no factor in common with 200 visits every slot, and mixes the kinds in a short run.
_STRIDE = 77


def variant_of(seed: int) -> tuple[str, Variant]:
    """Returns a seed's kind, and the function that draws its problem."""
    return _SLOTS[seed * _STRIDE % len(_SLOTS)]


def trial_of(seed: int) -> Trial:
    """Returns a seed's problem."""
    _, variant = variant_of(seed)
    return variant(np.random.default_rng([seed, 2]))
