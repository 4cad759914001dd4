"""Hydra's config groups. Their defaults come from the option dataclasses, as `/options/NAME`."""
