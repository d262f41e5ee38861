"""Files of detected points: a module per format."""

from torchlens.formats.detections.registry import load_observations, save_observations

__all__ = ["load_observations", "save_observations"]
