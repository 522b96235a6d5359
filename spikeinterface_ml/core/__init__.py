"""What everything else builds on: the model's interface, parameters, storage, threads and errors. Private."""

from .caches import ensure_cache_folder

ensure_cache_folder()
