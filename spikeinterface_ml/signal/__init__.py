"""From stored samples to a clean signal: chunks, the filter, noise, geometry and whitening. Private."""
