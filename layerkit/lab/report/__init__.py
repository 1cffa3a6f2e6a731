"""Pages about one run and about a sweep. Drawing them needs the `report` extra."""
