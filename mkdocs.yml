site_name: jaxsurv
site_description: How much life does a treatment or exposure give or take?
use_directory_urls: false
strict: true
hooks: [scripts/manual/site.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
plugins:
  # So that a name is found in `estimators.cross_fit(...)`.
  - search: {separator: '[\s\-.,()=]+'}
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - md_in_html
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
nav:
  - Overview: index.md
  - start.md
  - choosing.md
  - from-r.md
  - Methods:
      - rmst.md
      - contrasts.md
      - reviewers.md
      - trials.md
      - populations.md
      - learned.md
      - sensitivity.md
      - regression.md
      - competing-risks.md
      - multi-state.md
      - dose-response.md
      - g-formula.md
      - target-trials.md
      - net-survival.md
      - flexible.md
      - registries.md
      - waiting-lists.md
  - Data and inference:
      - input-output.md
      - formulas.md
      - person-periods.md
      - tables.md
      - figures.md
      - life-tables.md
      - real-data.md
      - inference.md
  - Research:
      - planning.md
      - simulation.md
      - functions.md
      - extending.md
      - scaling.md
  - Validation:
      - validation.md
      - studies.md
      - performance.md
  - Notebooks:
      - notebooks/comparative_paper.md
      - notebooks/trial_report.md
      - notebooks/lee_hidden_confounding.md
      - notebooks/conner_time_lost.md
      - notebooks/pavlic_net_survival.md
      - notebooks/nguyen_registry.md
      - notebooks/gong_schaubel_waiting_list.md
      - notebooks/extending_with_autodiff.md
      - notebooks/simulation_studies.md
      - notebooks/a_new_estimator.md
  - Reference:
      - details.md
      - api.md
      - Analyses: reference/jaxsurv.md
      - Estimators: reference/estimators.md
      - Inference: reference/inference.md
      - Simulation: reference/simulation.md
      - Core: reference/core.md
  - The project:
      - upgrading.md
      - architecture.md
      - contributing.md
