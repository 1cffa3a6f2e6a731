LAYERS: dict[str, str] = {}
