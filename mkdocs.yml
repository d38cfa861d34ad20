site_name: fnc-lightning
theme: readthedocs
nav:
  - index.md
  - Examples: [monitoring.md, water-network.md, methane.md, tutorial.md]
  - Using it: [choosing.md, reference.md, runs.md, sensor-files.md, simulators.md, formats.md, report.md, training.md, api.md]
  - Background: [method.md, problems.md, results.md, architecture.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_root_full_path: false, show_source: false, warn_unknown_params: false}
