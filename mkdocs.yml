site_name: jax_bqr
site_description: Householder QR in a B inner product, for JAX
use_directory_urls: false # so that site/index.html works without a server
exclude_docs: "*.py"
not_in_nav: examples/*
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
  palette: { primary: teal }
extra_css: [site.css]

markdown_extensions: [admonition, pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true, toc_depth: 3 } }]

validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_", "!^tree_"]
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }

nav:
  - Home: index.md
  - Getting started: [start_qr.md, start_gls.md, start_gradients.md]
  - Guide:
      - qr.md
      - forms_of_b.md
      - methods.md
      - least_squares.md
      - formulas.md
      - covariances.md
      - mixed_models.md
      - own_models.md
      - eigensolvers.md
      - derivatives.md
      - compilation.md
      - sharding.md
      - migrating.md
  - Examples:
      - examples/1_paper.md
      - examples/2_batched_gls.md
      - examples/3_gradients.md
      - examples/4_vibration_modes.md
      - examples/5_model_reduction.md
      - examples/6_genome_scan.md
      - examples/7_formulas.md
      - examples/8_kriging.md
  - Reference: [reference.md, accuracy.md, performance.md]
  - For developers: [how_it_works.md, paper.md, contributing.md, tuning.md]
