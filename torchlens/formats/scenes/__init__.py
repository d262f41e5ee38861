"""Loading and saving scenes: COLMAP's models and nerfstudio's transforms.json."""

from torchlens.formats.scenes.of_rigs import colmap_rig, colmap_rig_config, nerfstudio_rig
from torchlens.formats.scenes.registry import load_scene, save_scene
