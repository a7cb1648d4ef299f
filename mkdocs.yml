# The manual as a site: `make docs`. It loads nothing from another host.
site_name: eeq
site_description: Estimating equations on JAX
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [tools/site_hooks.py]
watch: [README.md, CHANGELOG.md, notebooks]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: {logo: material/sigma}
  palette: {primary: blue grey, accent: blue}
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]

markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search: {separator: '[\s\-,:;=\[\]()"`/.]+'}

# The navigation follows the lists under "Manual" in README.md.
