site_name: kedict_jax
site_description: Closed-form kernel mean embeddings in JAX
site_dir: build/site
use_directory_urls: false # so that the pages also open from disk

theme:
  name: material
  font: false
  icon:
    logo: material/math-integral
  palette:
    primary: blue grey
    accent: deep orange
  features: [content.code.copy, navigation.footer, navigation.indexes, toc.follow]
extra_css: [assets/manual.css]

# tools/mkdocs_hooks.py makes index.md and the pages of the two folders.
hooks: [tools/mkdocs_hooks.py]
watch: [README.md, examples, kedict_jax]
nav:
  - Home: index.md
  - Gallery: gallery/
  - Conventions: conventions.md
  - Dictionary: dictionary.md
  - Radial kernels: radial.md
  - Constructions: constructions.md
  - Quadrature: quadrature.md
  - Evidence: evidence.md
  - Gaussian processes: gp.md
  - Estimation: estimation.md
  - Linear models: glm.md
  - Testing: testing.md
  - Other libraries: ecosystem.md
  - Plots: plots.md
  - Fast sums: fast_sums.md
  - Sums to a tolerance: tolerance.md
  - Compiling: compiling.md
  - Devices: devices.md
  - Performance: performance.md
  - Migrating: migrating.md
  - Extending: extending.md
  - API at a glance: api.md
  - Reference: reference/
  - Architecture: architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["tools/reference.py:Constructors"]
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
