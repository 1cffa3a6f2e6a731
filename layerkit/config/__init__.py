"""Stack files: YAML and XML readers and writers over one model, layer lookup, and typed values."""
