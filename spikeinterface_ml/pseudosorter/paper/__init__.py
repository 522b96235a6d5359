"""What only ``preset="paper"`` needs, or the parameters that it sets: `whiten` and `match_templates` turned off."""
