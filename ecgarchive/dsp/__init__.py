"""Signal processing that codecs share: transforms, beat detection and entropy coding."""
