"""Results for other programs: tables and polygons."""
