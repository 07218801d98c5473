"""How files spell samples: packed, interleaved, compressed or in decimal."""
