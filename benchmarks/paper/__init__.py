"""The experiments of Zisler, Zern, Petra and Schnörr, rerun under the preset `paper`."""
