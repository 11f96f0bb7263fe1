"""Messages and nested JSON: from bytes to readings, and from readings to samples."""
