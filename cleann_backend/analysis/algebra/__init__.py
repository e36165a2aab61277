"""The linear algebra that the detectors share."""
