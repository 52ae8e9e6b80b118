# Reads towns from Parquet, selects three that together offer the most services, and writes them as
# Parquet. docs/reference/beam-transforms.md has the command that runs it.

pipeline:
  transforms:
    - type: ReadFromParquet
      config:
        path: data/towns.parquet

    - type: Select
      input: ReadFromParquet
      config:
        objective: coverage
        items: services
        k: 3
        at_most: {region: 1}
        id: town
        passes: 2
        keep_type: true  # WriteToParquet needs the schema

    - type: WriteToParquet
      input: Select.rows
      config:
        path: out/towns/selected
        file_name_suffix: .parquet

providers:
  - type: python
    config: {}
    transforms:
      Select: submod_beam.Select
