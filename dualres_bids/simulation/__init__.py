"""The paper's simulation studies, and the simulated patient and scanner of the demo."""
