site_name: ayujax
use_directory_urls: false  # so that the pages open from a folder, with no server
theme: { name: readthedocs, highlightjs: false }
hooks: [docs/hooks.py]
exclude_docs: '*.py'
validation: { anchors: warn }
markdown_extensions: [tables]
plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            show_if_no_docstring: true
            filters: ["!^_", "^__call__$"]
            docstring_options: { warnings: false }
nav:
  - Home: index.md
  - Models: [growth.md, tags.md, lengths.md, individuals.md, cohorts.md, temperature.md, harvest.md, runs.md, migration.md]
  - Tools: [files.md, fitting.md, own-models.md, random-effects.md, pure-fits.md, large-runs.md, from-r.md]
  - Reference: [papers.md, api.md, performance.md, architecture.md, changelog.md]
