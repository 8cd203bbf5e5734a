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
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, toc.follow]
extra_css: [assets/manual.css]
extra:
  polyfills: [assets/iframe-worker.js]

# tools/mkdocs_hooks.py makes index.md and the pages of the two folders.
hooks: [tools/mkdocs_hooks.py]
watch: [README.md, examples, kedict_jax]
nav:
  - Getting started:
      - Home: index.md
      - tutorial.md
      - recipes.md
      - conventions.md
      - migrating.md
      - Gallery: gallery/
  - Guides:
      - quadrature.md
      - evidence.md
      - gp.md
      - estimation.md
      - glm.md
      - testing.md
      - fitting.md
      - constructions.md
      - ecosystem.md
      - plots.md
      - fast_sums.md
      - devices.md
      - compiling.md
      - extending.md
  - Dictionary:
      - Overview: dictionary.md
      - dictionary/expquad.md
      - dictionary/matern.md
      - dictionary/imq.md
      - dictionary/wendland.md
      - dictionary/brownian.md
      - dictionary/energy.md
      - dictionary/polynomial.md
      - dictionary/periodic.md
      - dictionary/spectral_mixture.md
      - dictionary/unit_cube.md
      - dictionary/spheres.md
      - dictionary/stein.md
      - dictionary/laws.md
      - dictionary/products.md
      - dictionary/pairs.md
  - Reference:
      - api.md
      - Modules: reference/
      - accuracy.md
      - performance.md
  - How it works:
      - how/embeddings.md
      - how/quadrature.md
      - how/estimation.md
      - how/sums.md
      - how/compiling.md
      - architecture.md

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
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["tools/reference.py:Constructors"]
            docstring_style: google
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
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
