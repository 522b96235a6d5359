"""What only ``preset="paper"`` and the authors' networks need."""
