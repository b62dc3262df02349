site_name: spiking
nav:
  - Getting started: index.md
  - Networks, time and state: networks.md
  - Blocks and deep networks: blocks.md
  - Streams: streams.md
  - Neurons: neurons.md
  - Surrogates and losses: gradients.md
  - Connections: connections.md
  - Convolution: convolution.md
  - Parameter objects: parameters.md
  - Plasticity: plasticity.md
  - First-spike networks: first_spike.md
  - Writing a rule: rules.md
  - The backend: backend.md
  - PyTorch's tools: pytorch.md
  - Engines, devices and scale: engines.md
  - CUDA: cuda.md
  - Files, NIR and event data: files.md
  - Pictures and counts: analysis.md
  - Coming from another library: migration.md
  - Performance: performance.md
  - Architecture: architecture.md
  - Reference: reference.md
theme: readthedocs
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: true
            merge_init_into_class: true
            show_root_toc_entry: false
            heading_level: 3
            docstring_section_style: list
            # One entry may describe several arguments, or those that a base class declares.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
