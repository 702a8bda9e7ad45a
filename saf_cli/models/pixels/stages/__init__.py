"""The stages of a pixel model. `fit` is the paper's or serves both presets; `fit_auto` belongs to the preset auto."""
