"""The forms that a stack file can take: YAML, Appia's XML, and DIMI's own files."""
