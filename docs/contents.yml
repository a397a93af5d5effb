root: README
subtrees:
  - caption: Tasks
    entries:
      - file: docs/tasks/find-outliers
      - file: docs/tasks/clean-points
      - file: docs/tasks/skewed-values
      - file: docs/tasks/detection-limit
      - file: docs/tasks/binary-and-counts
      - file: docs/tasks/compare-groups
      - file: docs/tasks/days-within-people
      - file: docs/tasks/several-outcomes
      - file: docs/tasks/forecast
      - file: docs/tasks/go-bayesian
      - file: docs/tasks/classify
      - file: docs/other-tools
      - file: docs/upgrading
  - caption: Look up
    entries:
      - file: docs/input
      - file: docs/command
      - file: docs/saving
      - file: docs/settings
      - file: docs/diagnostics
      - file: docs/estimators
      - file: docs/points
      - file: docs/transforms
      - file: docs/families
      - file: docs/effects
      - file: docs/subjects
      - file: docs/outcomes
      - file: docs/outliers
      - file: docs/intervals
      - file: docs/bayes
      - file: docs/pymc
      - file: docs/model
      - file: docs/limits
      - file: docs/performance
  - caption: Evidence
    entries:
      - file: docs/evidence/fits
      - file: docs/evidence/flags
      - file: docs/evidence/uncertainty
      - file: docs/evidence/outcomes
      - file: docs/evidence/families
      - file: docs/evidence/subjects
      - file: docs/evidence/sampling
      - file: docs/evidence/paper
      - file: docs/evidence/speed
  - caption: Notebooks
    entries:
      - glob: notebooks/*
  - caption: API reference
    entries:
      - file: docs/api
      - file: docs/reference/data
      - file: docs/reference/model
      - file: docs/reference/fit
      - file: docs/reference/posterior
      - file: docs/reference/plots
      - file: docs/reference/sklearn
      - file: docs/reference/studies
      - file: docs/reference/errors
  - caption: The project
    entries:
      - file: docs/code
      - file: bayes_rrt/data/files/NOTICE
