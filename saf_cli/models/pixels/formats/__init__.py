"""One reader for each format version of a pixel model. What only old files need lives with their reader."""

from saf_cli.models.pixels.formats import version_1, version_2, version_3, version_4

READERS = {1: version_1.read, 2: version_2.read, 3: version_3.read, 4: version_4.read}
