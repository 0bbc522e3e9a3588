"""The earlier name of `ReceptiveField`."""

from tinyml_smolk.models.receptive_field import ReceptiveField

Reach = ReceptiveField
