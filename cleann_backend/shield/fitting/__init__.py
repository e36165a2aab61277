"""From a victim and clean images to all that a shield stores. `fit.py` runs the steps in order."""
