site_name: jaxent
site_description: A sampling engine in JAX. From what you know to realisations that honour it, with error bars.
site_dir: build/site
use_directory_urls: false  # So that the site can be read from disk, with no server.

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [style.css]

hooks: [website/hooks.py]
watch: [README.md, jaxent, notebooks]
markdown_extensions: [admonition, attr_list, tables, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [website.signatures]
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
  - Sampling:
      - engine.md
      - chains.md
      - statisticians.md
      - networks.md
      - gradients.md
      - devices.md
  - Building laws:
      - maxent.md
      - matrices.md
      - marginals.md
      - tables.md
      - manifolds.md
      - mixtures.md
  - Fields and motions:
      - fields.md
      - kriging.md
      - vector-fields.md
      - seismic.md
  - Reliability:
      - reliability.md
      - costly.md
      - chaos.md
      - reduction.md
      - filters.md
  - Notebooks:
      - notebooks/first_potential.md
      - notebooks/maximum_entropy.md
      - notebooks/learning_from_a_table.md
      - notebooks/random_fields.md
      - notebooks/accelerograms.md
      - notebooks/failure_probability.md
      - notebooks/differentiable_pipeline.md
  - Help:
      - troubleshooting.md
      - glossary.md
      - format.md
  - Background:
      - sampler.md
      - papers.md
      - paper-results.md
      - benchmarks.md
      - references.md
  - API reference:
      - api.md
      - reference/jaxent.md
      - reference/chaos.md
      - reference/fields.md
      - reference/filtering.md
      - reference/marginals.md
      - reference/matrices.md
      - reference/maxent.md
      - reference/mixtures.md
      - reference/plom.md
      - reference/plot.md
      - reference/rare.md
      - reference/reduction.md
      - reference/seismic.md
      - reference/vectors.md
  - Development:
      - contributing.md
      - architecture.md
