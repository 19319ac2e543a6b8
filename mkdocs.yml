site_name: r2bo
site_description: Fast multi-objective acquisition functions for BoTorch
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  /results/*.md
hooks: [docs/hooks.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/shared_docstrings.py]
            filters:
              - "!^_"
              # The utility protocol, and what the models and weights define for r2bo's own use
              - "!^(check|resolve|resolve_baseline|completed|spread_over|with_worst|rescale|redraw)$"
              - "!^(draw|is_sampled|is_given|count_parameters|aimed|outcomes|[gs]et_extra_state)$"
              - "!^(for_reporting|unit|constants|inverse|transform_inputs)$"
            show_bases: false
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Start: index.md
  - In your own loop:
      - acquisition.md
      - searches.md
      - devices.md
      - utilities.md
      - model.md
  - Campaigns:
      - campaigns.md
      - spaces.md
      - sheets.md
      - decisions.md
      - loop.md
  - Tutorials:
      - tutorials/1_swap_into_botorch.md
      - tutorials/2_utilities_and_preferences.md
      - tutorials/3_stuck_in_one_mode.md
      - tutorials/4_many_objectives.md
      - tutorials/5_benchmark_your_machine.md
      - tutorials/6_a_coating_to_the_lab_and_back.md
      - tutorials/7_robust_designs.md
      - tutorials/8_one_objective_at_a_time.md
      - tutorials/9_your_own_acquisition_function.md
      - tutorials/10_screening_a_library.md
  - results.md
  - Reference:
      - reference.md
      - files.md
      - paper.md
      - architecture.md
      - license.md
