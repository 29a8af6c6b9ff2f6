# The long-horizon protocol (Zhou et al. 2021; Nie et al. 2023): all seven columns of each ETT set,
# 12 months to train on, 4 to validate and 4 to test. The scores are in units of each column's
# deviation in training, over the origins whose whole horizon lies in the test.
base:
  target: all
  split: [8640, 2880, 2880]
  catch_up: false
  floor: none
per_data: # four rows to the hour
  ettm1: {split: [34560, 11520, 11520]}
  ettm2: {split: [34560, 11520, 11520]}
grid:
  data: [etth1, etth2, ettm1, ettm2]
  horizon: [96, 192, 336, 720]
  model: [linear, patchtst, itransformer]
compare: {model: linear}
scores: [standard_mse, standard_mae, seconds]
workers: 1 # the longest runs take many gigabytes each
