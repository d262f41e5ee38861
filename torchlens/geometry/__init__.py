"""Cameras, poses and rigs."""

# Importing this registers cameras and poses with the default collate function of a DataLoader.
from torchlens.geometry import stacking
