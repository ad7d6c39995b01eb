"""A regular package, so that no dependency that installs a top-level `tests` can shadow it."""
