site_name: jaxrot
use_directory_urls: false # so that the site also opens from the disk
exclude_docs: "*.py\n__pycache__"
hooks: [docs/site_hooks.py]
extra_css: [site.css]

nav:
  - Home: index.md
  - Start here:
      - sweeps.md
      - your-own-policy.md
      - figures.md
  - Look up:
      - model.md
      - adversaries.md
      - policies.md
      - yardstick.md
      - Measures: measures.md
      - your-own-arms.md
      - your-own-loop.md
      - your-own-setup.md
      - accelerators.md
      - results.md
      - reference.md
      - design.md
  - Measured:
      - findings.md
      - performance.md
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
