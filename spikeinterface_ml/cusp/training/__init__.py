"""Training the network: its examples, its recipes and the loop."""
