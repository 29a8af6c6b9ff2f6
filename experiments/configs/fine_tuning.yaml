# Does fine-tuning beat the frozen model? Both choose their head on validation.
base: {model: chronos, pretrained: amazon/chronos-bolt-tiny}
grid:
  data: [co2, berlin, yancheng, yahoo]
  fine_tune: [false, true]
compare: {fine_tune: false}
scores: [seconds]
