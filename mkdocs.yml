site_name: jaxrot
use_directory_urls: false # so that the site also opens from the disk
exclude_docs: "*.py\n__pycache__"
hooks: [docs/site_hooks.py]
extra_css: [site.css]

nav:
  - Home: index.md
  - model.md
  - adversaries.md
  - policies.md
  - your-own-policy.md
  - your-own-loop.md
  - your-own-arms.md
  - sweeps.md
  - Measures: measures.md
  - A whole figure: whole-figure.md
  - your-own-setup.md
  - results.md
  - The yardstick: yardstick.md
  - performance.md
  - accelerators.md
  - reference.md
  - design.md
not_in_nav: /repository/

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # it would load from another host

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_hooks.py:Constructors]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_source: false # each entry links to its whole file
            show_root_heading: true
            members_order: source
            filters: ["!^_"]
