"""What the families share: the events that join layers, and common data structures."""
