site_name: spiking
nav:
  - Getting started: index.md
  - Tutorials:
      - From one neuron to a classifier: tutorials/first_classifier.md
      - An experiment with surrogates: tutorials/surrogates.md
      - STDP: tutorials/stdp.md
      - Moving a SpikingJelly model over: tutorials/from_spikingjelly.md
  - Guides:
      - Networks, time and state: networks.md
      - Blocks and deep networks: blocks.md
      - Neurons: neurons.md
      - Surrogates and losses: gradients.md
      - Learning long sequences: sequences.md
      - Connections: connections.md
      - Convolution: convolution.md
      - Plasticity: plasticity.md
      - First-spike networks: first_spike.md
      - Writing a rule: rules.md
      - Streams: streams.md
      - Bringing models in: converting.md
      - Taking models out: export.md
      - Files and event data: files.md
      - Pictures and counts: analysis.md
  - Reference:
      - Performance: performance.md
      - Coming from another library: migration.md
      - Parameter objects: parameters.md
      - PyTorch's tools: pytorch.md
      - Engines, devices and scale: engines.md
      - The backend: backend.md
      - Every public name: reference.md
  - Internals:
      - Architecture: architecture.md
      - CUDA: cuda.md
      - Contributing: contributing.md
exclude_docs: hooks/
theme: readthedocs
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/internal.py]
            show_source: false
            show_bases: true
            merge_init_into_class: true
            show_root_toc_entry: false
            heading_level: 3
            docstring_section_style: list
            # One entry may describe several arguments, or those that a base class declares.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
