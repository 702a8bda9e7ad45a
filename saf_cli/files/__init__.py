"""Files of any content: atomic writes, locks, a record of what saf wrote, archives, text and decoders' errors."""
