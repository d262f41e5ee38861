site_name: torchlens
site_description: Differentiable lens models and camera calibration in PyTorch
use_directory_urls: false  # The site then also works from a folder.

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$"]
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Start: index.md
  - Calibrate:
      - Tour: tour.md
      - Coming from OpenCV: opencv.md
      - Photographs: photographs.md
      - Videos: videos.md
      - Straight lines: lines.md
      - Rigs: rigs.md
      - Options and method: calibration.md
      - Studies with a virtual camera: studies.md
      - Trust: trust.md
      - Troubleshooting: troubleshooting.md
      - Commands and Lightning: configs.md
  - Use a lens:
      - Conventions: conventions.md
      - Models: models.md
      - Layers: layers.md
      - Scenes: scenes.md
      - Formats: formats.md
      - Extending: extending.md
  - Evidence:
      - Papers: papers.md
      - Benchmarks: benchmarks.md
      - Data: data.md
  - API reference:
      - Cameras, poses and rigs: reference/geometry.md
      - Calibrating: reference/calibrating.md
      - Files: reference/files.md
      - Virtual cameras: reference/virtual.md
      - tl.nn: reference/nn.md
      - tl.models: reference/models.md
      - tl.targets: reference/targets.md
      - tl.analysis: reference/analysis.md
      - tl.report: reference/report.md
      - tl.training: reference/training.md
      - Returned types: reference/results.md
