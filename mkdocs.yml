site_name: blitz-ooc
site_description: Certified sparse linear models on data far larger than memory
site_dir: build/site

nav:
  - index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/models.md
      - how-to/nightly.md
      - how-to/other-tools.md
      - how-to/cluster.md
      - how-to/own-problems.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/input.md
      - reference/objective.md
      - reference/formats.md
  - Explanation:
      - explanation/methods.md
      - explanation/memory.md
      - explanation/performance.md
      - explanation/architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false

markdown_extensions:
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
