"""The formats of microscopes and scanners, each through its own library and the adapter in array.py."""
