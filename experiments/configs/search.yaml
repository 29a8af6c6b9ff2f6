# Bayesian search over the order and the backbone, judged on validation.
base: {data: berlin}
search:
  model: [gru, lstm, tcn]
  order: {low: 0, high: 7}
  lr: {low: 0.0005, high: 0.02, log: true}
trials: 24
