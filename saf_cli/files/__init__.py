"""Files of any content: atomic writes, locks, archives, and one-line errors from decoders."""
