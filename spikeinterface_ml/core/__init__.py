"""What everything else builds on: the model's interface, parameters, storage, threads and errors. Private."""
