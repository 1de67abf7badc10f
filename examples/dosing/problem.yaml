# The data are simulated, at absorption 1.3, v_max 25, k_half 3, volume 35 and sigma 0.08.
format_version: 1
parameter_file: parameters.tsv
problems:
  - sbml_files: [model.xml]
    condition_files: [conditions.tsv]
    observable_files: [observables.tsv]
    measurement_files: [measurements.tsv]
