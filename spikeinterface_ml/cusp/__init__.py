"""CUSP: complex spikes of Purkinje cells. Private."""
