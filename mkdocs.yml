# `make docs` builds the site into site/. docs/hooks/pages.py adds the front page, the API reference and the navigation.
site_name: d2d-gym
site_description: A Gymnasium environment for device-to-device clustering in LTE networks
strict: true
use_directory_urls: false  # so that the pages open from disk too
exclude_docs: /hooks/
hooks: [docs/hooks/pages.py]
watch: [README.md, d2d_gym, agents, baselines, examples]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the reader's own fonts, so nothing is fetched from outside
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.top, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [docs/hooks/fields.py]
            filters: ["!^_"]
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

extra:
  # The pages of the API reference. A module shows the names in its `__all__`, or else its own classes and functions.
  api:
    Scenarios and errors: [d2d_gym.scenario.model, d2d_gym.scenario.parts, d2d_gym.errors.InputError]
    Environments: [d2d_gym.env.single, d2d_gym.env.vector]
    Snapshots: [d2d_gym.network.snapshot.Snapshot, d2d_gym.network.pairs.Pairs, d2d_gym.network.pairs.PairPower]
    Observations: [d2d_gym.env.observation]
    Files and traces: [d2d_gym.io.scenario_file, d2d_gym.io.traces]
    Radio maps: [d2d_gym.io.maps, d2d_gym.network.layout.sites_of]
    Wrappers: [d2d_gym.wrappers, d2d_gym.wrappers.sb3, d2d_gym.wrappers.multiagent]
    Baselines:
      - d2d_gym.baselines
      - d2d_gym.baselines.none
      - d2d_gym.baselines.random
      - d2d_gym.baselines.core
      - d2d_gym.baselines.ecore
      - d2d_gym.baselines.calb
      - d2d_gym.baselines.ceea
      - d2d_gym.baselines.cs
      - d2d_gym.baselines.ilp.ILP
      - d2d_gym.baselines.ilp_energy
      - d2d_gym.baselines.priced
      - d2d_gym.baselines.rsrp
      - d2d_gym.baselines.margin
      - d2d_gym.baselines.common.offers.Margins
      - d2d_gym.baselines.search
    Agents: [d2d_gym.agents, d2d_gym.agents.general.graph_policy, d2d_gym.agents.general.learners]
    Training: [d2d_gym.training]
    Evaluation: [d2d_gym.evaluation]
    Benchmark: [d2d_gym.benchmarking]
    The paper: [d2d_gym.paper]
    Upper bound: [d2d_gym.bound]
    Offline data: [d2d_gym.offline]
    Also in d2d_gym: [d2d_gym]  # whatever the pages above have left out; dropped while there is nothing
