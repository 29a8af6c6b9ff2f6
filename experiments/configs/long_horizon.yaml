# The long-horizon protocol (Zhou et al. 2021; Nie et al. 2023). Each ETT set's seven columns are in
# standard scores, with 12 months to train on, 4 to validate and 4 to test. The scores are over the
# origins whose whole horizon lies in the test.
base: {catch_up: false}
grid:
  data: [etth1_standard, etth2_standard, ettm1_standard, ettm2_standard]
  horizon: [96, 192, 336, 720]
  model: [linear, patchtst, itransformer]
compare: {model: linear}
scores: [standard_mse, standard_mae, seconds]
workers: 1 # the longest runs take many gigabytes each
