# Table 2 of Zhang et al. 2022: 6 backbones x 3 normalisations x head on or off x 3 data sets x 10 seeds.
base:
  # As in the paper, the networks see the target alone.
  catch_up: false
  outliers: keep
  floor: none
  past: none
  future: none
  calendar: false
  season: 1
  # The paper recommends an order of 1 or 2; validation chooses among 0, 1 and 2.
  max_order: 2
per_data: # the lags of the paper's Table 1
  berlin: {lags: 1}
  yancheng: {lags: 1}
  yahoo: {lags: 5, batch_size: 32, patience: 2, trainer.max_epochs: 10}
grid:
  seed: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
  data: [yahoo, yancheng, berlin]
  model: [rnn, gru, lstm, ftnet, tcn, dsanet]
  transform: [none, diff, es]
  order: [0, auto]
compare: {order: 0}
